"""The calibration methods, one to a file."""

from ocp_stream.methods._aci import ACI
from ocp_stream.methods._adaptive_up import AdaptiveUP
from ocp_stream.methods._agaci import AgACI
from ocp_stream.methods._bands import Bands
from ocp_stream.methods._dtaci import DtACI
from ocp_stream.methods._kt import KT
from ocp_stream.methods._method import Method
from ocp_stream.methods._mvp import MVP
from ocp_stream.methods._osd import OSD
from ocp_stream.methods._p_control import PControl
from ocp_stream.methods._pi_control import PIControl
from ocp_stream.methods._pid_control import PIDControl
from ocp_stream.methods._pretrained_up import PretrainedUP
from ocp_stream.methods._saocp import SAOCP
from ocp_stream.methods._sf_ogd import SFOGD
from ocp_stream.methods._trivial import Trivial
from ocp_stream.methods._up import UPOCP

__all__ = [
    "ACI",
    "KT",
    "MVP",
    "OSD",
    "SAOCP",
    "SFOGD",
    "UPOCP",
    "AdaptiveUP",
    "AgACI",
    "Bands",
    "DtACI",
    "Method",
    "PControl",
    "PIControl",
    "PIDControl",
    "PretrainedUP",
    "Trivial",
]
