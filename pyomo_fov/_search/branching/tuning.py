"""Every constant that steers branch and bound, with its reason. No bound's validity rests on one.

Times are modelled seconds (see `costs`), unless they say "by the clock".
"""

# ---- Tasks

# By the clock, for all workers but one and for the last. Each takes a second to load, and the last
# only frees this process, so it pays only in a longer run.
WORKERS_DUE = (1.0, 8.0)
BETWEEN_RECORDS = 0.25  # adding up the pieces' bounds after every task would cost more than tasks
RECORD_COST_PER_PIECE = 2e-5  # a record visits every piece, so many pieces make it rarer
PLENTY_OF_PIECES = 40  # with fewer, a task that waits for a worker would be a small, costly batch
MOST_PASSED_OVER = 100  # pieces for another method, in filling one batch; each costs a little
TASK_COST = 0.12  # long enough to hide sending it to a worker, short enough to act on news

# The orders in which pieces are taken, with their shares of the time. Users read the K that is
# closed through and the bound at the last K; "widest" keeps the K between them from lagging.
QUEUE_SHARES = {"earliest": 2.0, "last": 2.0, "widest": 1.0}
FIRST_ITERATIONS = 3  # users expect these to be closed
URGENCY_OF_FIRST = 8.0  # times the share of "earliest", while one of those is open
# Likewise while the last bound is so many times its target. It gains only once all objectives have.
URGENCY_OF_LAST = [(10.0, 8.0), (2.0, 4.0)]
URGENCY_OF_UNTRIED = 4.0  # for a whole K with no useful bound; one task often gives it one
URGENCY_OUT_OF_REACH = 0.5  # for a single objective whose bound is useless even after a visit
FINE_FOR_WASTE = 4.0  # times the cost of a task that gained nothing, charged to its queue

# ---- Sharing time between the methods' trees, as a multiple of the first tree's time

LEADING_SHARE = 2.0  # past it, the first tree leaves the narrowing of late K to the leader
WIDEST_THAT_COUNTS = 100.0  # times the target; a bound above it is as useless as none
GAIN_FOR_CLOSING = 0.3  # the last few percent of a gap are the hardest to remove
FIRST_TREE_NARROWING = 0.02  # it is wasted if another tree, which starts afresh, closes that K
HALVINGS_IN_REACH = 12  # that is unlikely if so many more, at the latest gain, would close it

# ---- Looking for better witnesses meanwhile. Each raises the targets, which closes pieces.

# Shares are multiples of the time that the trees get, and starts count the trees' time.
FIRST_MUTATION = 1.0  # a search has just run, and most runs are over by then
MUTATION_SHARE = 0.05
MUTATION_COST = 0.1  # of the time so far; later searches find less, so each is charged more
FIRST_CLIMB = 2.0  # following gradients costs more than mutating
CLIMBING_SHARES = (0.025, 0.1)
CLIMB_COST = 0.3  # times the root of the time so far
WORTHWHILE_RISE = 1.005  # less is polish, which gains less than the same time spent on bounds
BENEFIT_OF_THE_DOUBT = 2.0  # seconds; a rise is too rare for one task to say much

# ---- Annealing for witnesses, in tasks of its own

FIRST_ANNEALING = 3.0  # loading its compiled loop takes a second; most runs close sooner
FIRST_ANNEALING_SHARE = 0.2
ANNEALING_SHARES = (0.03, 0.6)  # it must be able to show a late gain, and closes nothing alone
WORTH_OF_A_RISE = 2.5  # times a run's cost, so the share holds if two runs in five succeed
ANNEALING_TASK_COST = 0.3  # as prompt as the other tasks
ANNEALING_OF_TIME_SO_FAR = 0.03  # slower cooling finds higher peaks, so later runs are longer
GENERATIONS = (200, 8000)  # fewer hardly climb; past the most, a fresh start gains more

# ---- Starting the rate from a shorter move meanwhile, once

SHORTEN_AFTER = 3.0  # it takes a second or more, and most runs are over by then
SHORTEN_AFTER_FOR_FEW_INPUTS = 35.0  # regions often close every K in that time
OUT_OF_REACH = 3.0  # times the lower end; a rate seldom comes closer than that

# ---- Linear bounds

FEW_INPUTS = 4  # up to here a box has so few corners that one tree of boxes serves all objectives
NEARLY_INSIDE = 1e-8  # a vertex of the set of combinations lies just outside it
BAND_RATIO = 1.25  # of a band's last K to its first; early K close with far less work
WIDE_BAND_RATIO = 2.0  # one enumeration, or the same boxes, then serve all K of a band at once
INPUTS_FOR_WIDE_BANDS = 12  # with more, each K wants other inputs halved
BATCH_PER_OVERHEAD = 7  # a batch grows until Python's own cost is this small a part of it
MOST_HALFSPACES = 2  # each costs a pass over all undecided units, and the deepest do most
DUAL_ITERATIONS = 12  # further ones gain less than a halving does
DUAL_PER_SWEEP = 3.5  # dual ascent that costs more than this many sweeps loses to halving
STALLING_PROGRESS = 0.1  # a round that removes less of the excess counts as a stall
STALLS_BEFORE_ASCENT = 3  # halving has then shown that it will not do, whatever ascent costs
NARROWEST = 1e-12  # of an input's size; below it rounding outweighs the width

# ---- Splitting

AGREEMENT = 0.15  # objectives share a split that gains them this much of their best one
FAR_FROM_CLOSED = 10.0  # times the goal; one halving will not close that, so do several
MOST_HALVINGS = 3  # at once; after more, the last sweep's advice on where to cut is stale
DEPTH_WITHOUT_A_BOUND = 10  # what still overflows on so small a box diverges

# ---- Focus

BOXES_PER_FOCUS = 3  # a focused objective takes about this many sweeps of its own
FEW_BOXES = 16  # plain halving is always cheaper if it needs no more boxes than this
MOST_ERROR = 4  # times the linear term; past it the cut removes too little of the box
FIRST_CUT = 0.5  # of the linear term; an aim this far down leaves a small corner
LATER_CUT = 0.1  # the least drop, so that the number of aims stays small
GOOD_PROGRESS = 0.3  # a round that does this well is repeated, which is cheaper than a split

# ---- Regions

ENUMERATION_VERTICES = 200_000  # larger ones leave the cache, and two halves are then quicker
VERTICES_TO_OVERRUN = 4  # forecasts are often low by this factor, and a restart wastes all
VERTICES_OF_A_HALF = 0.55  # of those of the whole, as both halves keep those on the cut
UNKNOWN_VERTICES = 1_600_000  # stands in for a forecast, after rounding or size has ended a try
HALVINGS_BETWEEN_TRIALS = 2  # after one, an enumeration seldom gets through a further iteration
USEFUL_TAIL = 2.0  # times a piece's bound; a rate that starts later will then lower that
ENUMERATION_COST = 3.0  # what is left then goes back as pieces, which other workers can share
NEARLY_CLOSED = 3.0  # times the goal; a few more sweeps will close that
NEARLY_CLOSED_VERTICES = 10_000  # the enumeration that costs as much as those sweeps
LOCAL_ITERATIONS = 8  # later, an entry that reads only a few of many inputs is too rare to look for
FEW_VERTICES = 500  # with so few undecided units, halving would not shrink the rounding

# ---- Quadratic constraints

QUADRATIC_START_UP = 1.5  # loading the compiled search takes a second; most runs close sooner
QUADRATIC_BENEFIT_OF_THE_DOUBT = 0.5  # a few of its tasks
# With fewer than `FEW_INPUTS`, and with so many. Regions are exact, and then most often win.
QUADRATIC_SHARES_BESIDE_REGIONS = (0.05, 0.3)
QUADRATIC_TASK_COST = 0.15  # typical of one or two hundred clips
QUADRATIC_ROUND_COST = 1.7e-6  # times the square of the number of clips
LONGEST_QUADRATIC_TASK = 3.0  # a large search must show a gain before it is given more
MOST_CLIPS = 1_500  # the proof factorises a dense matrix of this order
MOST_VISITS = 7  # a search that has not converged after these gains more from a halving
NARROWEST_FOR_QUADRATIC = 1e-6  # of an input's range; linear bounds win on so small a box

# ---- MILPs

MILP_START_UP = 0.4  # loading Pyomo would double the time of a run that is shorter
MILP_BENEFIT_OF_THE_DOUBT = 1.0  # a task or two, where the binaries are few
UNDECIDED_FOR_EQUAL_SHARE = 80  # with more binaries, a MILP seldom leaves its root in time
FIRST_NODES = 200  # enough for the small models on which a MILP wins
NODE_GROWTH = 5  # a retry starts afresh, so the earlier tries must be cheap beside it
MOST_NODES = 10**8  # what still stops such a MILP is a limit of the user's, not its nodes
