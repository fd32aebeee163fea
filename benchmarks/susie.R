# Fit susieR to each trait in a folder. Arguments: the folder, n, p and the number of traits.
# X.bin and y.bin hold doubles by column. Each line of sets.txt is a trait and a set's members.
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[2:4])
read <- function(name, columns) {
  matrix(readBin(file.path(arguments[1], name), "double", sizes[1] * columns), sizes[1])
}
X <- read("X.bin", sizes[2])
traits <- read("y.bin", sizes[3])
lines <- character()
for (trait in seq_len(sizes[3])) {
  for (set in susieR::susie(X, traits[, trait], L = 10)$sets$cs) {
    lines <- c(lines, paste(c(trait, set) - 1, collapse = " "))
  }
}
writeLines(lines, file.path(arguments[1], "sets.txt"))
