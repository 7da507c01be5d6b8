"""FinancePy's side of the copula benchmark, run by an interpreter that has FinancePy.

The first line of standard input is the market, as JSON. Each further line is a correlation, which
is answered by a line of tranche spreads.
"""

import datetime
import json
import sys


def main() -> None:
    """Build the curves, then answer until the input ends."""
    answers, sys.stdout = sys.stdout, sys.stderr  # FinancePy prints a banner
    from financepy.market.curves.cds_curve import CDSCurve
    from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
    from financepy.products.credit.cds import CDS
    from financepy.products.credit.cds_tranche import CDSTranche
    from financepy.utils.date import Date

    market = json.loads(input())
    days = map(
        datetime.date.fromisoformat, [market["today"], market["maturity"], *market["tenors"]]
    )
    today, maturity, *tenors = (Date(day.day, day.month, day.year) for day in days)
    discount, curves = FlatDiscountCurve(today, market["rate"]), []
    for *spreads, recovery in market["names"]:
        swaps = [CDS(today, end, spread) for end, spread in zip(tenors, spreads, strict=True)]
        curves.append(CDSCurve(today, swaps, discount, recovery))
    tranches = [CDSTranche(today, maturity, *points) for points in market["tranches"]]
    for correlation in map(float, sys.stdin):
        values = [t.value_bc(today, curves, 0.0, 0.0, correlation, correlation) for t in tranches]
        print(json.dumps([value[3] for value in values]), file=answers, flush=True)


if __name__ == "__main__":
    main()
