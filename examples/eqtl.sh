#!/bin/sh
# The expression of 608 genes of chromosome 22 in 358 people (GEUVADIS; Lappalainen et al. 2013),
# from Debian's qtltools-example.
set -eu
folder=${1:-runs/eqtl}
mkdir -p "$folder"
tar --extract --directory "$folder" --file /usr/share/doc/qtltools/examples/examples.tar.xz
raybvs scan "$folder/genotypes.chr22.vcf.gz" --maf 0.05 --out "$folder/scan" \
    --pheno "$folder/genes.50percent.chr22.bed.gz" --covar "$folder/genes.covariates.pc50.txt.gz"
