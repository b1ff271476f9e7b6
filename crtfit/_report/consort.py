"""The CONSORT items for cluster trials (Campbell et al. 2012) and stepped wedges (Hemming et al. 2018)."""

from contextlib import suppress

import pandas as pd

from crtfit._errors import CrtfitError
from crtfit._report.description import Description
from crtfit._results.fit import Fit

CLUSTER = (
    "Campbell MK, Piaggio G, Elbourne DR, Altman DG. Consort 2010 statement: extension to cluster randomised "
    "trials. BMJ 2012;345:e5661."
)
STEPPED_WEDGE = (
    "Hemming K, Taljaard M, McKenzie JE, et al. Reporting of stepped wedge cluster randomised trials: extension "
    "of the CONSORT 2010 statement with explanation and elaboration. BMJ 2018;363:k1614."
)


def checklist(fit: Fit, found: Description) -> pd.DataFrame:
    """CONSORT's items for cluster trials: what the report supplies, and what only the authors know."""
    wedge, binary, has_icc = found.kind == "stepped-wedge", fit.frame.family.name == "binomial", False
    with suppress(CrtfitError):
        has_icc = len(fit.icc()) > 0
    known = found._layout.treatment is not None
    rows = [
        (
            "1, 2",
            "",
            "The design in the title and abstract; why clusters were randomised"
            + ", and why in steps" * wedge,
        ),
        (
            "3a",
            "Numbers of clusters and periods" + ", and the sequences" * known,
            "What a cluster is, and the allocation as planned"
            + "; the length of the periods, and whether the same people were followed"
            * (len(found.periods) > 1),
        ),
        (
            "4, 5, 6",
            "",
            "Eligibility of clusters and people; the interventions and outcomes, and the level of each",
        ),
        ("7a", "", "The sample size calculation, with the cluster sizes and correlations that it assumed"),
        ("8, 9, 10", "", "Randomisation, strata and concealment; who enrolled whom; who consented, and when"),
        ("11", "", "Who was blinded"),
        (
            "12a",
            "The model, and how it allows for clustering" + " and time" * wedge,
            "Whether it was prespecified",
        ),
        (
            "12b, 18",
            "",
            "Which further analyses were prespecified; this report chooses its own sensitivity table",
        ),
        (
            "13, 16",
            "Clusters and observations analysed" + " in each condition" * known + "; incomplete rows",
            "Numbers assessed, randomised, treated and lost, with reasons; whether analysis was as allocated",
        ),
        (
            "14",
            "",
            "Dates of recruitment and follow-up" + ", of each step, and any departures from them" * wedge,
        ),
        ("15", "", "Baseline characteristics of clusters and people"),
        (
            "17a",
            "Estimates with intervals" + "; intracluster correlations" * has_icc,
            "The other outcomes" + "; an intracluster correlation" * (not has_icc),
        ),
        *[("17b", "Whichever effects the text above states", "Both an absolute and a relative effect")]
        * binary,
        ("19 to 25", "", "Harms, limitations, generalisability, registration, protocol and funding"),
        *[("26", "", "Ethical review and consent")] * wedge,
    ]
    return pd.DataFrame(rows, columns=["item", "in this report", "for the authors to add"])
