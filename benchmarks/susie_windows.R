# Fit susieR to each trait in its own window. Arguments: the folder, n, p and the number of traits.
# X.bin and y.bin hold doubles by column, and windows.txt each trait's first and last column.
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[2:4])
path <- function(name) file.path(arguments[1], name)
X <- matrix(readBin(path("X.bin"), "double", sizes[1] * sizes[2]), sizes[1])
traits <- matrix(readBin(path("y.bin"), "double", sizes[1] * sizes[3]), sizes[1])
windows <- read.table(path("windows.txt"))
lines <- character()
seconds <- numeric()
for (trait in seq_len(sizes[3])) {
  columns <- windows[trait, 1]:windows[trait, 2]
  began <- proc.time()[["elapsed"]]
  sets <- susieR::susie(X[, columns], traits[, trait], L = 10)$sets$cs
  seconds <- c(seconds, proc.time()[["elapsed"]] - began)
  for (set in sets) lines <- c(lines, paste(c(trait, columns[set]) - 1, collapse = " "))
}
writeLines(lines, path("sets.txt"))
writeLines(as.character(seconds), path("seconds.txt"))
