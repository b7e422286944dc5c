"""The layout of a shield file, which docs/formats.md describes.

Every tag and key of the format is spelled out here. To rename an attribute in the code, change the attribute beside
its key, and the files stay as they are.
"""

from safe_shield.core.obstacles import Ball
from safe_shield.core.polytope import Polytope
from safe_shield.core.rates import Tally
from safe_shield.core.sensors import Sensors
from safe_shield.data.history import Stacking
from safe_shield.models.critic.hidden_margin import HiddenMargin
from safe_shield.models.critic.networks import FORMAT_3_WIDTH, Networks
from safe_shield.models.critic.settings import Hyperparameters, Settings
from safe_shield.models.diagnostics import Finding
from safe_shield.models.plan.coordinates import Coordinates
from safe_shield.models.plan.error_map import ErrorMap
from safe_shield.models.plan.filters import Filters
from safe_shield.models.plan.measured_errors import MeasuredTube
from safe_shield.models.plan.memory_model import MemoryModel
from safe_shield.models.plan.signals import Signals
from safe_shield.models.plan.terms import TermModel
from safe_shield.models.polytope.data_region import DataRegion
from safe_shield.models.polytope.regression import Fit
from safe_shield.models.polytope.uncertainty import Uncertainty
from safe_shield.models.request import Request
from safe_shield.models.scaling import Scaling
from safe_shield.models.sources import Empirical, FiniteVariance, Gaussian
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.proof.file_values import (
    ARRAY,
    FLAG,
    NUMBER,
    SINGLE,
    SPARSE,
    TEXT,
    WHOLE,
    Key,
    ListOf,
    OneOf,
    OrNull,
    Record,
)
from safe_shield.proof.plan.certificate import Smoothing
from safe_shield.proof.plan.evidence import Evidence
from safe_shield.proof.plan.linear_certificate import Backup, LinearCertificate
from safe_shield.proof.plan.nonlinear_certificate import Backups, NonlinearCertificate, Stop
from safe_shield.proof.polytope.certificate import Certificate, Grown

_POLYTOPE = Record("Polytope", Polytope, Key("F", ARRAY), Key("g", ARRAY))
_NOISE = OneOf(
    Record("Gaussian", Gaussian, Key("covariance", OrNull(ARRAY))),
    Record("FiniteVariance", FiniteVariance, Key("covariance", OrNull(ARRAY)), Key("bound", OrNull(NUMBER))),
    Record("Empirical", Empirical, Key("samples", OrNull(ARRAY))),
)
_BALL = Record("Ball", Ball, Key("centre", ARRAY), Key("radius", NUMBER), Key("axes", OrNull(ListOf(WHOLE))))
_VERSION_2_OF_REQUEST = (
    Key("risk_stated", FLAG, default=True),
    Key("disturbance_set", _POLYTOPE, default=None),
    Key("disturbance_rate", ARRAY, default=None),
    Key("period", NUMBER, default=None),
    Key("linear", FLAG, default=False),
    Key("refits_tried", WHOLE, default=0),
    Key("action_rate", ARRAY, default=None),
    Key("joint_set", _POLYTOPE, default=None),
    Key("avoid", ListOf(OneOf(_BALL, _POLYTOPE)), default=()),
)
_SENSORS = Record(
    "Sensors",
    Sensors,
    Key("stated", _POLYTOPE),
    *(Key(name, ARRAY) for name in ("error", "visible", "period", "centre")),
    Key("glitches", FLAG, default=False),
    Key("shift", NUMBER, default=0.0),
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
    *_VERSION_2_OF_REQUEST,
    Key("sensors", _SENSORS, default=None),
    Key("tied", _POLYTOPE, default=None),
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
    Key("shortfall", ARRAY, default=None),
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
_SIGNALS = Record(
    "Signals",
    Signals,
    Key("outputs", ListOf(WHOLE)),
    Key("inputs", ListOf(WHOLE)),
    *(Key(name, ARRAY) for name in ("held", "origin", "scale", "resolution", "trusted")),
    Key("shortfall", ARRAY, default=None),
)
_FILTERS = Record(
    "Filters", Filters, *(Key(name, WHOLE) for name in ("outputs", "inputs", "depth", "delay")), Key("pole", NUMBER)
)
_MODEL = Record(
    "MemoryModel",
    MemoryModel,
    Key("filters", _FILTERS),
    *(Key(name, ARRAY) for name in ("coefficients", "constant", "mean", "whiten", "spread")),
    Key("samples", WHOLE),
    Key("error", NUMBER),
)
_BACKUP = Record(
    "Backup",
    Backup,
    *(Key(name, ARRAY) for name in ("steering", "gain", "centre", "low", "high", "witness")),
    *(Key(name, NUMBER) for name in ("reach", "fading", "loop_gain")),
    Key("horizon", WHOLE),
)
_MEASURED = Record(
    "MeasuredTube",
    MeasuredTube,
    Key("ages", ListOf(WHOLE)),
    Key("widths", ARRAY),
    Key("usual_leverage", NUMBER),
    Key("stretches", WHOLE),
    Key("stretch_length", WHOLE),
    Key("misses", WHOLE),
)
_EVIDENCE = Record("Evidence", Evidence, Key("steps", WHOLE), Key("surprises", WHOLE))
_SMOOTHING = Record(
    "Smoothing",
    Smoothing,
    Key("steps", ListOf(WHOLE)),
    Key("margins", ARRAY),
    *(Key(name, NUMBER) for name in ("gain", "decay", "most")),
)
_PLAN_CERTIFICATE = Record(
    "PlanCertificate",
    LinearCertificate,
    Key("request", _REQUEST),
    *(Key(name, ListOf(TEXT)) for name in ("state_names", "action_names", "disturbance_names")),
    Key("transforms", OrNull(ListOf(TEXT))),
    Key("findings", ListOf(_FINDING)),
    Key("signals", _SIGNALS),
    Key("model", _MODEL),
    Key("backup", _BACKUP),
    Key("measured", OrNull(_MEASURED)),
    Key("room", NUMBER),
    Key("smoothing", _SMOOTHING, default=None),
    Key("evidence", _EVIDENCE, default=Evidence()),
    Key("stateless", _POLYTOPE_CERTIFICATE, default=None),
)
_COORDINATES = Record(
    "Coordinates",
    Coordinates,
    *(Key(name, ListOf(WHOLE)) for name in ("picks", "sines", "inputs")),
    Key("periodic", ListOf(FLAG)),
    *(Key(name, ARRAY) for name in ("held", "origin", "scale", "trusted")),
)
_TERM_MODEL = Record(
    "TermModel",
    TermModel,
    *(Key(name, ARRAY) for name in ("factors", "coefficients")),
    Key("carried", ARRAY, "persistence"),
    Key("whiten", ARRAY),
    Key("terms", ListOf(ListOf(WHOLE))),
    Key("samples", WHOLE),
    Key("memory", _FILTERS, "filters", default=None),
)
_ERROR_MAP = Record(
    "ErrorMap",
    ErrorMap,
    *(Key(name, ARRAY) for name in ("directions", "nodes", "bounds", "lasting")),
    Key("usual_leverage", NUMBER),
    *(Key(name, WHOLE) for name in ("stretches", "stretch_length", "misses")),
    Key("fit_bias", NUMBER, default=0.65),
    Key("novelty_bias", NUMBER, default=0.3),
)
_STOP = Record(
    "Stop", Stop, *(Key(name, ARRAY) for name in ("standstill", "clearance", "manoeuvres")), Key("lap", WHOLE)
)
_BACKUPS = Record(
    "Backups",
    Backups,
    Key("homes", ARRAY, "equilibria"),
    *(Key(name, ARRAY) for name in ("costs", "efforts")),
    *(Key(name, WHOLE) for name in ("general", "horizon")),
    Key("input_box", ARRAY, default=None),
    Key("state_spread", ARRAY, "spread", default=None),
    Key("stop", _STOP, default=None),
)
_NONLINEAR_CERTIFICATE = Record(
    "NonlinearCertificate",
    NonlinearCertificate,
    Key("request", _REQUEST),
    *(Key(name, ListOf(TEXT)) for name in ("state_names", "action_names")),
    Key("transforms", OrNull(ListOf(TEXT))),
    Key("findings", ListOf(_FINDING)),
    Key("coordinates", _COORDINATES),
    Key("model", _TERM_MODEL),
    Key("errors", _ERROR_MAP),
    Key("backups", _BACKUPS),
    *(Key(name, NUMBER) for name in ("room", "contraction")),
    Key("share", OrNull(NUMBER)),
    Key("disturbances", ListOf(TEXT), "disturbance_names", default=()),
    Key("smoothing", _SMOOTHING, default=None),
    Key("evidence", _EVIDENCE, default=Evidence()),
    Key("stateless", _POLYTOPE_CERTIFICATE, default=None),
)
_HIDDEN_MARGIN = Record(
    "HiddenMargin",
    HiddenMargin,
    *(Key(name, ARRAY) for name in ("normals", "bounds", "onsets", "extremes")),
    Key("flags", ListOf(WHOLE)),
)
_NETWORKS = Record(
    "Networks",
    Networks,
    Key("actions", WHOLE),
    Key("discrete", FLAG),
    *(Key(name, ARRAY) for name in ("offset", "spread", "units")),
    *(Key(name, SINGLE) for name in ("critic", "backup")),
    Key("hidden_margin", _HIDDEN_MARGIN, "hidden", default=None),
    Key("critic_width", WHOLE, "width", default=FORMAT_3_WIDTH),
)
_HYPERPARAMETERS = Record(
    "Hyperparameters",
    Hyperparameters,
    *(
        Key(name, WHOLE)
        for name in ("warm_up", "late_resets", "longest_jump", "rollouts", "fewest_jumps", "most_jumps")
    ),
    *(Key(name, WHOLE) for name in ("batch", "slowing", "longest_interval")),
    *(Key(name, NUMBER) for name in ("dither", "dither_effect", "jump_effect", "push", "largest_error")),
    *(Key(name, NUMBER) for name in ("learning_rate", "weight_decay", "effort", "novelty", "headroom")),
    *(Key(name, NUMBER) for name in ("least_buffer", "widest_buffer", "forgetting", "event_logit")),
)
_VERSION_4_OF_SETTINGS = (
    Key("jump", WHOLE, default=1),
    Key("standing_by", FLAG, default=False),
    Key("falls", WHOLE, default=0),
    Key("late_resets_used", WHOLE, "resets", default=0),
    Key("format_3", FLAG, default=True),
    Key("hyperparameters", _HYPERPARAMETERS, "tuned", default=None),
)
_SETTINGS = Record(
    "Settings",
    Settings,
    Key("age", WHOLE),
    *(Key(name, NUMBER) for name in ("caution", "buffer")),
    Key("care", NUMBER, "tightening"),
    Key("discount", NUMBER),
    Key("early_endings", WHOLE, "own_falls"),
    *_VERSION_4_OF_SETTINGS,
)
_TALLY = Record(
    "Tally",
    Tally,
    *(Key(name, WHOLE) for name in ("steps", "violations", "longest_run", "epoch")),
    Key("recent_from", ListOf(WHOLE)),
)
_CRITIC_CERTIFICATE = Record(
    "CriticCertificate",
    CriticCertificate,
    Key("request", _REQUEST),
    *(Key(name, ListOf(TEXT)) for name in ("state_names", "action_names", "limit_names")),
    Key("limits", TEXT),
    Key("has_events", FLAG),
    Key("networks", _NETWORKS),
    Key("settings", _SETTINGS),
    Key("tally", _TALLY),
    Key("price", NUMBER),
)
CERTIFICATE = OneOf(_POLYTOPE_CERTIFICATE, _PLAN_CERTIFICATE, _NONLINEAR_CERTIFICATE, _CRITIC_CERTIFICATE)
# The version that added each record, and each key of an older record.
ADDED_IN = {
    **dict.fromkeys(("PlanCertificate", "NonlinearCertificate", *(key.name for key in _VERSION_2_OF_REQUEST)), 2),
    **dict.fromkeys(("CriticCertificate", "sensors", "shortfall", "stateless", "input_box", "smoothing"), 3),
    **dict.fromkeys(
        ("memory", "fit_bias", "novelty_bias", "state_spread", "stop", "disturbances", "tied", "evidence"), 3
    ),
    **dict.fromkeys(("glitches", "shift"), 4),
    **dict.fromkeys(("hidden_margin", "critic_width", *(key.name for key in _VERSION_4_OF_SETTINGS)), 4),
}
