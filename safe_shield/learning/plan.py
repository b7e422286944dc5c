"""A plan shield's design, with the kernel that will run it as the judge of each backup."""

from safe_shield.design.plan.designer import design_plan
from safe_shield.models.request import Request
from safe_shield.models.sources import Source
from safe_shield.proof.plan_certificate import PlanCertificate
from safe_shield.runtime.plan.engine import PlanEngine


def design(source: Source, request: Request) -> PlanCertificate:
    """Fit a model with memory, and return the verified certificate of the best backup."""
    return design_plan(source, request, PlanEngine)
