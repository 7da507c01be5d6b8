"""Job files, and the reports and plots that the command line makes of them."""
