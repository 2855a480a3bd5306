"""A paragraph of methods, from what a fit records of itself, and the works that it cites."""

from pymsmgam.inference.drawn import Drawn
from pymsmgam.inference.pooling import Pooled
from pymsmgam.inference.posterior import Bootstrap
from pymsmgam.likelihood.replicate_weights import KINDS
from pymsmgam.record.contents import Record

WORKS = {
    "Andreev, Shkolnikov and Begun, 2002": "Algorithm for decomposition of differences between "
    "aggregate demographic measures. Demographic Research 7:499.",
    "Binder, 1983": "On the variances of asymptotically normal estimators from complex surveys. "
    "International Statistical Review 51:279.",
    "Kalbfleisch and Lawless, 1985": "The analysis of panel data under a Markov assumption. "
    "Journal of the American Statistical Association 80:863.",
    "Lièvre, Brouard and Heathcote, 2003": "The estimation of health expectancies from "
    "cross-longitudinal surveys. Mathematical Population Studies 10:211.",
    "Machado, van den Hout and Marra, 2021": "Penalised maximum likelihood estimation in "
    "multi-state models for interval-censored data. Computational Statistics and Data Analysis "
    "153:107057.",
    "Mandel, 2013": "Simulation-based confidence intervals for functions with complicated "
    "derivatives. The American Statistician 67:76.",
    "Rubin, 1987": "Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Rust and Rao, 1996": "Variance estimation for complex surveys using replication techniques. "
    "Statistical Methods in Medical Research 5:283.",
    "van den Hout, Chan and Matthews, 2019": "Estimation of life expectancies using "
    "continuous-time multi-state models. Computer Methods and Programs in Biomedicine 178:11.",
    "Wood, 2017": "Generalized Additive Models: An Introduction with R, second edition. CRC Press.",
    "Wood, Pya and Säfken, 2016": "Smoothing parameter and model selection for general smooth "
    "models. Journal of the American Statistical Association 111:1548.",
}
_COMPONENTS = {
    "misclassification": "Recorded states could be misclassified.",
    "outcomes": "The states were hidden, and seen through measured outcomes.",
    "duration": "Intensities could depend on the time spent in the present state.",
    "subjects": "Unseen differences between subjects were integrated out.",
    "visits": "The timing of visits was modelled together with the states.",
    "background": "Mortality was set against that of the general population.",
    "entry": "The likelihood was conditional on survival until entry.",
    "priors": "Priors were put on some parameters, so the estimates are posterior modes.",
}


def paragraph(record: Record, mix: str | None, decomposed: bool, draws: int) -> str:
    """``mix`` is the starting mix of any expectancies, as their table names it."""
    sentences = [*_model(record), *_uncertainty(record, draws)]
    if mix is not None and mix.startswith("observed") and len(record.totals.first_states) == 1:
        sentences.append("Expectancies are from the state in which everyone entered.")
    elif mix is not None:
        sentences.append(f"Expectancies were averaged over the starting states, by {_mix(mix)}.")
    if decomposed:
        sentences.append(
            "Differences were decomposed by replacing one group's rates with the other's, step by "
            "step (Andreev, Shkolnikov and Begun, 2002)."
        )
    version = record.versions.get("pymsmgam")
    return " ".join([*sentences, f"The analysis used pymsmgam {version}."])


def cited(text: str) -> list[str]:
    return [f"{authors}. {work}" for authors, work in WORKS.items() if authors in text]


def _model(record: Record) -> list[str]:
    design, totals, settings = record.design, record.totals, record.settings
    specification, time = design.specification, totals.time_name or design.time
    model = (
        f"a continuous-time multistate model with {len(specification.states)} states and "
        f"{specification.n_rates} transitions"
    )
    if record.search.stated:
        return [f"The values of {model} were given, and not estimated from data."]
    sentences = [
        f"We fitted {model} to {totals.intervals:,} intervals from {totals.subjects:,} people, "
        f"with {time} as the time scale."
    ]
    if totals.exact_rows < totals.intervals:
        dated = ", and deaths as dated" * bool(totals.exact_death)
        sentences.append(
            f"Moves between observations were treated as interval-censored{dated} "
            "(Kalbfleisch and Lawless, 1985)."
        )
    if design.smooths:
        how = "by marginal likelihood (Wood, Pya and Säfken, 2016)"
        how = "by the UBRE criterion" if settings.criterion == "ubre" else how
        how = "in advance" if record.search.smoothing == "given" else how
        sentences.append(
            "Smooth terms were penalised splines (Machado, van den Hout and Marra, 2021) on the "
            f"bases of mgcv (Wood, 2017), with their smoothness chosen {how}."
        )
    if design.varies_with_time or totals.rising:
        held = "within the cells of a grid" if settings.cuts is not None else "between observations"
        rates = "varied continuously" if settings.continuous else f"were held constant {held}"
        sentences.append(f"In the likelihood, intensities {rates}.")
    names = [component.name for component in specification.components]
    sentences += [text for name, text in _COMPONENTS.items() if name in names]
    return sentences + ["The likelihood was weighted."] * (totals.weighted and not totals.counts)


def _uncertainty(record: Record, draws: int) -> list[str]:
    settings, posterior, sentences = record.settings, record.posterior.settled(), []
    if (replicates := settings.replicates) is not None:
        sentences.append(
            f"Variances came from {len(replicates['columns'])} replicate weights, by "
            f"{KINDS[replicates['kind']]} (Rust and Rao, 1996)."
        )
    elif settings.cluster is not None:
        strata = f" within strata of {settings.strata}" * (settings.strata is not None)
        sentences.append(
            f"Variances allowed for clustering by {settings.cluster}{strata} (Binder, 1983)."
        )
    if isinstance(posterior, Pooled):
        sentences.append(f"Fits to {len(posterior.roots)} imputations were pooled (Rubin, 1987).")
    if isinstance(posterior, Bootstrap):
        count = posterior.replicates.shape[1]
        sentences.append(f"Confidence limits are percentiles of {count:,} bootstrap refits.")
    elif draws and not record.search.stated:
        source = (
            "the likelihood" if isinstance(posterior, Drawn) else "their estimated distribution"
        )
        sentences.append(
            f"Limits of derived quantities are percentiles over {draws:,} draws of the "
            f"coefficients from {source} (Mandel, 2013)."
        )
    return sentences


def _mix(label: str) -> str:
    if label == "period":
        return "the model's own period prevalence (Lièvre, Brouard and Heathcote, 2003)"
    if label.startswith("observed"):
        by = f" and on{label.removeprefix('observed by')}" * (label != "observed")
        return (
            f"a multinomial regression of the state at entry on a smooth of age{by} (van den Hout, "
            "Chan and Matthews, 2019)"
        )
    return "the fitted distribution of the first state" if label == "fitted" else "given shares"
