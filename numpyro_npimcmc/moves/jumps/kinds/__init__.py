"""The kinds of jump. Stored plans know them by their names."""

from numpyro_npimcmc.moves.jumps.kinds.divide import Divide
from numpyro_npimcmc.moves.jumps.kinds.exchange import Exchange
from numpyro_npimcmc.moves.jumps.kinds.leap import Leap
from numpyro_npimcmc.moves.jumps.kinds.node import Node
from numpyro_npimcmc.moves.jumps.kinds.pair import Pair
from numpyro_npimcmc.moves.jumps.kinds.reassign import Reassign
from numpyro_npimcmc.moves.jumps.kinds.recall import Recall
from numpyro_npimcmc.moves.jumps.kinds.redraw import Redraw
from numpyro_npimcmc.moves.jumps.kinds.refresh import Refresh
from numpyro_npimcmc.moves.jumps.kinds.renewal import Renewal
from numpyro_npimcmc.moves.jumps.kinds.shift import Shift
from numpyro_npimcmc.moves.jumps.kinds.splice import Splice
from numpyro_npimcmc.moves.jumps.kinds.split import SplitMerge
from numpyro_npimcmc.moves.jumps.kinds.step import Step
from numpyro_npimcmc.moves.jumps.kinds.stretch import Stretch
from numpyro_npimcmc.moves.jumps.kinds.turn import Turn
from numpyro_npimcmc.moves.jumps.kinds.walk import Walk
from numpyro_npimcmc.moves.jumps.proposal import Jump

_ALL = (
    Refresh,
    Redraw,
    Walk,
    Step,
    Splice,
    Leap,
    Exchange,
    Reassign,
    SplitMerge,
    Turn,
    Node,
    Divide,
    Shift,
    Stretch,
    Pair,
    Recall,
    Renewal,
)
KINDS: dict[str, type[Jump]] = {kind.name: kind for kind in _ALL}
