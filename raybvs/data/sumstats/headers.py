"""Which program wrote a file of summary statistics, and so what each of its columns means.

"Allele 1" is the effect allele of most programs and the other allele of SAIGE, so a format is
known only by its whole header.
"""

import re
from typing import NamedTuple

from raybvs.data.tables.layout import id_header
from raybvs.data.tables.names import column_named, no_such_column
from raybvs.errors import InputError
from raybvs.settings import suggest

ROLES = (
    *("id", "chrom", "pos", "effect_allele", "other_allele", "frequency", "prior_weight"),
    *("z", "beta", "odds_ratio", "se", "p", "log10_p", "n", "cases", "controls"),
    *("chi_square", "lower", "upper", "other_frequency", "trait"),
)
# These headings mean the same in every file, unless a format has its own for the role. Each word is
# ROLE=HEADINGS, where a | separates alternatives in order of preference.
_COMMON = (
    "id=snp|rsid|rsids|id|markername|variant_id|variant|marker chrom=chr|chrom|chromosome "
    "pos=bp|pos|position|base_pair_location z=z|zscore|z_score beta=beta "
    "odds_ratio=or|odds_ratio|hazard_ratio se=se|standard_error|stderr p=p|pval|p_value|pvalue "
    "log10_p=log10p|log10_p|neg_log10_p|neg_log_10_p_value|mlogp n=n|n_total|neff|n_eff "
    "cases=n_case|n_cases|nca|ncase|ncases|num_cases frequency=effect_allele_frequency|eaf "
    "controls=n_ctrl|n_controls|nco|n_control|ncontrol|ncontrols|num_controls "
    "some_frequency=frq|freq|af chi_square=chisq ref=ref "
    "lower=ci_lower|lower_ci|l95|or_95l|or_lower|lower|lower_95|lci "
    "upper=ci_upper|upper_ci|u95|or_95u|or_upper|upper|upper_95|uci "
    "trait=molecular_trait_id|phenotype_id|gene_id|gene|trait|phenotype|probe "
    "effect_allele=effect_allele|ea other_allele=other_allele|non_effect_allele|nea|oa"
)
# Each format has the headings that identify it, and then its roles, written as in _COMMON. The
# first format that fits is chosen.
_FORMATS = {
    "harmonised GWAS Catalog": (
        "hm_effect_allele hm_other_allele",
        "id=hm_rsid chrom=hm_chrom pos=hm_pos effect_allele=hm_effect_allele beta=hm_beta z= "
        "other_allele=hm_other_allele odds_ratio=hm_odds_ratio "
        "frequency=hm_effect_allele_frequency lower=hm_ci_lower upper=hm_ci_upper",
    ),
    "GWAS-SSF": ("chromosome base_pair_location effect_allele other_allele", "id=rsid|variant_id"),
    "GWAS-VCF": ("chrom pos id ref alt format", "effect_allele=alt other_allele=ref"),
    "PLINK 2": (
        "id a1 test obs_ct",
        "effect_allele=a1 other_allele=omitted|ax ref=ref alt=alt test=test n=obs_ct "
        "se=se|log(or)_se z=t_stat|z_stat|t_or_f_stat|z_or_f_stat frequency=a1_freq "
        "failure=errcode",
    ),
    "PLINK 1.9": ("chr snp bp a1 test nmiss stat", "effect_allele=a1 test=test n=nmiss z=stat"),
    "PLINK 1.9 --assoc": (
        "chr snp bp a1 f_a|c_a f_u|c_u a2 or",
        "effect_allele=a1 other_allele=a2 frequency=f_u",
    ),
    "regenie": (
        "chrom genpos id allele0 allele1 test",
        "pos=genpos effect_allele=allele1 other_allele=allele0 frequency=a1freq test=test "
        "failure=extra",
    ),
    "SAIGE": (
        "chr pos markerid|snpid allele1 allele2 tstat p.value",
        "id=markerid|rsid|snpid effect_allele=allele2 other_allele=allele1 frequency=af_allele2 "
        "p=p.value",
    ),
    "BOLT-LMM": (
        "snp chr bp genpos allele1 allele0 a1freq",
        "effect_allele=allele1 other_allele=allele0 frequency=a1freq p=p_bolt_lmm_inf|p_linreg",
    ),
    "GEMMA": (
        "chr rs ps n_mis|n_miss allele1 allele0 af",
        "id=rs pos=ps effect_allele=allele1 other_allele=allele0 frequency=af n=n_obs p=p_wald",
    ),
    "METAL": (
        "markername allele1 allele2 effect|zscore",
        "effect_allele=allele1 other_allele=allele2 frequency=freq1 beta=effect p=p-value "
        "log10_p=log(p) n=weight|n|totalsamplesize",
    ),
    "COJO": ("snp a1 a2 freq b se p n", "effect_allele=a1 other_allele=a2 frequency=freq beta=b"),
    "fastGWA": (
        "chr snp pos a1 a2 n af1 beta se",
        "effect_allele=a1 other_allele=a2 frequency=af1",
    ),
    "GCTA --mlma": (
        "chr snp bp a1 a2 freq b se p",
        "effect_allele=a1 other_allele=a2 frequency=freq beta=b",
    ),
    "PGC daner": ("chr snp bp a1 a2 info or se p ngt|nca", "effect_allele=a1 other_allele=a2"),
    "eQTL Catalogue": (
        "molecular_trait_id chromosome position ref alt variant",
        "id=rsid|variant effect_allele=alt other_allele=ref chromosomes=an",
    ),
    "GTEx or tensorQTL": (
        "gene_id|phenotype_id variant_id pval_nominal slope slope_se",
        "beta=slope se=slope_se p=pval_nominal",
    ),
    "MatrixEQTL": (
        "snp|snps gene t-stat|statistic",
        "id=snp|snps z=t-stat|statistic p=p-value|pvalue",
    ),
    "LDSC or polyfun": ("snp a1 a2 z", "effect_allele=a1 other_allele=a2 prior_weight=snpvar"),
    "FinnGen": (
        "chrom pos ref alt beta sebeta",
        "effect_allele=alt other_allele=ref se=sebeta frequency=af_alt",
    ),
}
# Each row of these formats is of one gene, so that a file may hold many analyses.
QTL_FORMATS = ("eQTL Catalogue", "GTEx or tensorQTL", "MatrixEQTL")
ALLELES_IN_IDS = ("GTEx or tensorQTL",)  # Their IDs end in REF and ALT, and effects are for ALT.
# The GWAS Catalog's harmoniser leaves these as they were when it swaps a row's alleles.
_NOT_HARMONISED = ("z", "zscore", "hazard_ratio")
_STATISTICS = ("z", "beta", "odds_ratio")
# These headings name an allele without saying whether it is the effect allele.
_UNCLEAR_ALLELE = re.compile(r"a[012]|allele[012ab]|ref|alt")


class Header(NamedTuple):
    """The name of a file's format, and the index of the column that has each role."""

    format: str
    columns: dict[str, int]
    declared: frozenset[str] = frozenset()  # The roles that the user named.


def _roles(text: str) -> dict[str, list[str]]:
    """Parse words of the form ROLE=HEADING|HEADING into each role's headings."""
    return {role: names.split("|") for role, _, names in (w.partition("=") for w in text.split())}


def _declared(header: list[str], declared: tuple[str, ...], source: str) -> dict[str, int]:
    """The column of each role that the user named with --columns, or −1 for one left empty."""
    columns = {}
    for role, equals, name in (pair.partition("=") for pair in declared):
        role = role.replace("-", "_")
        if not equals or role not in ROLES:
            raise InputError(
                f"--columns takes ROLE=NAME, and {role!r} is no role. {suggest(role, ROLES)}"
            )
        if (index := column_named(name, header, source) if name else -1) is None:
            raise no_such_column(name, header, source)
        columns[role] = index
    return columns


def _harmonised(columns: dict[str, int], names: list[str]) -> dict[str, int]:
    """Prefer the statistics that the harmoniser turned round. Failing those, use its codes."""
    statistics = [role for role in _STATISTICS if role in columns]
    stale = [role for role in statistics if names[columns[role]] in _NOT_HARMONISED]
    if stale and stale == statistics:
        return columns | {"harmoniser_code": names.index("hm_code")}
    return {role: at for role, at in columns.items() if role not in stale}


def recognise(header: list[str], declared: tuple[str, ...], source: str) -> Header:
    """Find a file's format and its columns' roles. The ``declared`` roles take precedence.

    The file is refused if its effect allele is unclear, or if z cannot be derived from it.
    """
    names = [id_header(name) for name in header]
    name, roles = "a table of other columns", _roles(_COMMON)
    for known, (needed, own) in _FORMATS.items():
        if all(set(names) & set(choice.split("|")) for choice in needed.split()):
            name, roles = known, roles | _roles(own)
            break
    found = {
        role: [names.index(n) for n in each if n and n in names] for role, each in roles.items()
    }
    given = _declared(header, declared, source)
    columns = {role: at[0] for role, at in found.items() if at and at[0] not in given.values()}
    if any(given.get(role, -1) >= 0 for role in _STATISTICS):  # The user has chosen the statistic.
        columns = {role: at for role, at in columns.items() if role not in _STATISTICS}
    elif "hm_code" in names:
        columns = _harmonised(columns, names)
    columns = {role: at for role, at in (columns | given).items() if at >= 0}
    unclear = list(filter(_UNCLEAR_ALLELE.fullmatch, names))
    if "effect_allele" not in columns and unclear:
        first, last = (header[names.index(n)] for n in (unclear[0], unclear[-1]))
        raise InputError(
            f"{source} is in no format that raybvs knows, so its effect allele is not clear. Name "
            f"it, as in --columns effect_allele={first},other_allele={last}."
        )
    signed = columns.keys() & {"beta", "odds_ratio"}
    if "z" not in columns and not (
        signed and columns.keys() & {"se", "p", "log10_p", "chi_square", "lower"}
    ):
        raise InputError(
            f"{source} needs z, or else beta or odds_ratio with se, limits, p or log10_p. Name "
            f"those columns with --columns ROLE=NAME. It has: {', '.join(header[:30])}."
        )
    return Header(name, columns, frozenset(given))
