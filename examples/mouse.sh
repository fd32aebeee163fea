#!/bin/sh
# The share of CD8+ cells in heterogeneous-stock mice (Valdar et al. 2006), from Debian's gemma-doc.
set -eu
folder=${1:-runs/mouse}
mkdir -p "$folder"
for suffix in bed bim fam; do
    gunzip --stdout "/usr/share/doc/gemma/example/mouse_hs1940.$suffix.gz" >"$folder/mouse.$suffix"
done
raybvs run "$folder/mouse" --out "$folder/cd8" --background
