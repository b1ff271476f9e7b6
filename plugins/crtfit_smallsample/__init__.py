"""The variances and df rules that need the working covariance: CR2, Satterthwaite and Kenward–Roger."""

from crtfit.plugin import Array, DfRule, Estimate, Variance, hookimpl
from crtfit_smallsample import bell_mccaffrey, kenward_roger

crtfit_contract = 1


def satterthwaite(estimate: Estimate, variance: str, contrasts: Array) -> Array:
    module = bell_mccaffrey if variance == "CR2" else kenward_roger
    return module.satterthwaite(estimate, contrasts)


def joint_satterthwaite(estimate: Estimate, variance: str, contrasts: Array) -> tuple[float, float]:
    joint = bell_mccaffrey.hotelling if variance == "CR2" else kenward_roger.fai_cornelius
    return joint(estimate, contrasts)


@hookimpl
def crtfit_variances() -> list[Variance]:
    return [
        Variance(
            "CR2",
            bell_mccaffrey.cr2,
            "cluster-robust, Bell-McCaffrey",
            needs=["working"],
            citation="Bell and McCaffrey 2002",
        ),
        Variance(
            "KR",
            kenward_roger.covariance,
            "model-based, Kenward-Roger",
            needs=["working", "derivatives", "reml"],
            robust=False,
            default_df="kenward-roger",
            citation="Kenward and Roger 1997",
        ),
    ]


@hookimpl
def crtfit_df_rules() -> list[DfRule]:
    return [
        DfRule(
            "satterthwaite",
            satterthwaite,
            "t on Satterthwaite's approximation",
            variances={"CR2": [], "model": ["working", "derivatives"]},
            joint=joint_satterthwaite,
            citation="Satterthwaite 1946",
        ),
        DfRule(
            "kenward-roger",
            kenward_roger.df,
            "t on Kenward and Roger's approximation",
            variances={"KR": []},
            joint=kenward_roger.joint,
            citation="Kenward and Roger 1997",
        ),
    ]
