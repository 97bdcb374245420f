# The median seconds of five fits of mgcv's location and scale model to the table in a CSV file.
suppressMessages(library(mgcv))
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
once <- function() gam(list(y ~ s(a) + s(b), ~ s(a, k = 5) + s(b, k = 5)), family = gaulss(), data = rows)
invisible(once())
cat(median(replicate(5, system.time(once())[["elapsed"]])))
