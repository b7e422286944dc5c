"""The layout of a shield file, which docs/formats.md describes.

Every tag and key of the format is spelled out here. To rename an attribute in the code, change the attribute beside
its key, and the files stay as they are.
"""

from safe_shield.core.polytope import Polytope
from safe_shield.data.history import Stacking
from safe_shield.models.data_region import DataRegion
from safe_shield.models.diagnostics import Finding
from safe_shield.models.regression import Fit
from safe_shield.models.request import Request
from safe_shield.models.scaling import Scaling
from safe_shield.models.sources import Empirical, FiniteVariance, Gaussian
from safe_shield.models.uncertainty import Uncertainty
from safe_shield.proof.certificate import Certificate, Grown
from safe_shield.proof.file_values import ARRAY, FLAG, NUMBER, SPARSE, TEXT, WHOLE, Key, ListOf, OneOf, OrNull, Record

_POLYTOPE = Record("Polytope", Polytope, Key("F", ARRAY), Key("g", ARRAY))
_NOISE = OneOf(
    Record("Gaussian", Gaussian, Key("covariance", OrNull(ARRAY))),
    Record("FiniteVariance", FiniteVariance, Key("covariance", OrNull(ARRAY)), Key("bound", OrNull(NUMBER))),
    Record("Empirical", Empirical, Key("samples", OrNull(ARRAY))),
)
_REQUEST = Record(
    "Request",
    Request,
    Key("safe_set", _POLYTOPE),
    Key("action_set", _POLYTOPE),
    Key("discrete", FLAG),
    Key("single", FLAG),
    Key("risk", NUMBER),
    Key("confidence", NUMBER),
    Key("contraction", NUMBER),
    Key("noise", _NOISE),
    Key("offset", FLAG),
    Key("max_facets", WHOLE),
    Key("refit", WHOLE),
)
_STACKING = Record("Stacking", Stacking, Key("outputs", WHOLE), Key("depth", WHOLE), Key("inputs", ListOf(WHOLE)))
_FINDING = Record("Finding", Finding, Key("kind", TEXT), Key("problem", TEXT), Key("advice", TEXT))
_FRAME = Record("Frame", Scaling, Key("origin", ARRAY), Key("scale", ARRAY), Key("n", WHOLE))
_FIT = Record(
    "Fit",
    Fit,
    *(Key(name, ARRAY) for name in ("A", "B", "c", "mean", "whiten", "held")),
    Key("samples", WHOLE),
    Key("intercept", FLAG),
)
_UNCERTAINTY = Record(
    "Uncertainty",
    Uncertainty,
    Key("kind", TEXT),
    Key("basis", TEXT),
    *(Key(name, ARRAY) for name in ("spread", "error", "ellipses", "centre", "ball")),
)
_SUPPORT = Record("Support", DataRegion, Key("low", ARRAY), Key("high", ARRAY), Key("radii", ARRAY))
_GROWN = Record("Grown", Grown, Key("F", ARRAY), Key("vertices", ARRAY), Key("inputs", ARRAY))
_POLYTOPE_CERTIFICATE = Record(
    "Certificate",
    Certificate,
    Key("request", _REQUEST),
    Key("stacking", _STACKING),
    Key("state_names", ListOf(TEXT)),
    Key("action_names", ListOf(TEXT)),
    Key("transforms", OrNull(ListOf(TEXT))),
    Key("findings", ListOf(_FINDING)),
    Key("frame", _FRAME),
    Key("fit", _FIT),
    Key("uncertainty", _UNCERTAINTY),
    Key("support", _SUPPORT),
    Key("rounding", ARRAY),
    Key("point", ARRAY),
    Key("K", ARRAY),
    Key("core", ARRAY),
    Key("P", SPARSE),
    Key("grown", OrNull(_GROWN)),
)
CERTIFICATE = OneOf(_POLYTOPE_CERTIFICATE)
