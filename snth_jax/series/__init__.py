"""Time series: the one model, in which a row's centre and spread follow the earlier rows."""
