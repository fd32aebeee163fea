# Fit susie_rss to each region in a folder. Arguments: the R library, the folder, the number of
# regions, p, the panel's size, n and the modes (finite, eb).
# Each K.bin holds z and then R, as doubles.
arguments <- commandArgs(TRUE)
library(susieR, lib.loc = arguments[1])
sizes <- as.integer(arguments[3:6])
p <- sizes[2]
lines <- character()
seconds <- numeric()
for (region in seq_len(sizes[1]) - 1) {
  values <- readBin(file.path(arguments[2], paste0(region, ".bin")), "double", p + p * p)
  R <- matrix(values[-(1:p)], p)
  for (mode in arguments[-(1:6)]) {
    taken <- system.time(fit <- suppressMessages(suppressWarnings(susie_rss(
      values[1:p], R, n = sizes[4], R_finite = sizes[3],
      R_mismatch = if (mode == "eb") "eb" else "none"
    ))))
    seconds <- c(seconds, taken[["elapsed"]])
    for (set in fit$sets$cs) lines <- c(lines, paste(c(mode, region, set - 1), collapse = " "))
  }
}
writeLines(lines, file.path(arguments[2], "sets.txt"))
writeLines(as.character(seconds), file.path(arguments[2], "seconds.txt"))
