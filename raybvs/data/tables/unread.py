"""Formats that raybvs does not read, each with the command that converts it."""

import re
import shlex

from raybvs.errors import InputError

_PLINK = "plink2 {} --make-pgen --out converted"
_R = "Rscript -e 'a <- commandArgs(TRUE); {}' FILE"
_CSV = _R.format('write.csv({}, "converted.csv")')
_PANDAS = "python -c 'import sys, pandas; pandas.{}(sys.argv[1]).to_csv(\"converted.csv\")' FILE"

# Each table maps a pattern of suffixes to the format's name and the command that converts it. In a
# command, FILE stands for the path, and STEM for the path without its suffix.
_TEXT = {
    r"tped": ("PLINK's transposed text", "plink --tfile STEM --make-bed --out converted"),
    r"lgen": ("PLINK's long format", "plink --lfile STEM --make-bed --out converted"),
    r"gen|impute2": ("Oxford text", _PLINK.format("--gen FILE ref-first --sample STEM.sample")),
    r"haps?": ("Oxford haplotypes", _PLINK.format("--haps FILE --sample STEM.sample")),
}
_BINARY = {
    r"gds": ("GDS", _R.format('SeqArray::seqGDS2VCF(a[1], "converted.vcf.gz")')),
    r"rds": ("an R object", _CSV.format("readRDS(a[1])")),
    r"rda|rdata": ("an R workspace", _CSV.format("get(load(a[1]))")),
    r"dta": ("a Stata table", _PANDAS.format("read_stata")),
    r"sas7bdat": ("a SAS table", _PANDAS.format("read_sas")),
    r"sav": ("an SPSS table", _PANDAS.format("read_spss")),
    r"h5|hdf5": ("HDF5", _PANDAS.format("read_hdf")),
    r"feather|arrow": ("an Arrow file", _PANDAS.format("read_feather")),
    r"mt": (
        "a Hail table",
        "python -c 'import sys, hail as h; h.export_plink(h.read_matrix_table(sys.argv[1]), "
        '"converted")\' FILE',
    ),
    r"bam|cram": (
        "reads, not genotypes",
        "bcftools mpileup -f REFERENCE.fa FILE | bcftools call -mv -o converted.vcf",
    ),
}


def refuse_unread(path: str, headerless_text: bool = False) -> None:
    """Refuse a file whose suffix is that of an unsupported format, and say how to convert it.

    The suffixes of text formats count only for ``headerless_text``, because a table with a header
    is read whatever its suffix.
    """
    if not (match := re.fullmatch(r"(.*?)\.(\w+)(\.gz)?/?", path, re.S)):
        return
    words = {"FILE": shlex.quote(path), "STEM": shlex.quote(match[1])}
    for suffixes, (name, template) in (_TEXT if headerless_text else _BINARY).items():
        if re.fullmatch(suffixes, match[2], re.I):
            command = re.sub("FILE|STEM", lambda word: words[word[0]], template)
            raise InputError(f"{path} is {name}, which raybvs does not read. Convert it: {command}")
