"""Variants: their chromosomes and alleles, how files are matched, and the filters on them."""
