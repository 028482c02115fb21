"""Names that users choose from, in a module that `--help` can import without Numba."""

METHOD_NAMES = (
    *("pretrained-up", "adaptive-up", "up", "kt", "osd", "sf-ogd", "saocp"),
    *("aci", "dtaci", "agaci", "mvp", "p", "pi", "pid", "trivial"),
)
#: For whatever is new and names no method. Whatever was stored goes on with its own.
DEFAULT_METHOD = "pretrained-up"
SIDES = ("symmetric", "asymmetric", "lower", "upper", "auto")
