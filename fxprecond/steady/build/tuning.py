"""The tuned numbers of ``reduce``'s decisions, each with its reason."""

#: The probes scatter the sketched part of the estimate by 1/√(2 · PROBES): an eighth.
PROBES = 32
#: Training aims at this share of a tolerance, which leaves room for the estimate's own error.
AIM = 0.95
#: Corners and faces may miss the tolerance by this factor: few queries come there, and holding
#: them to it would cost every query a larger basis.
RIM_SLACK = 2.0
#: The points that stand for all in a decision. Their worst 2% are still five.
SAMPLE = 256
#: Fresh points may miss the tolerance this often: half of the 1% that is promised.
MISSES = 0.005
#: The flaw that is allowed of P: the factor on the estimate, or on the best error in the basis.
#: Galerkin's projection is held to it too.
FLAW = 1.2
#: A change that costs every query time must remove this share of the flaw to stay.
HELPS = 0.1
#: Where factors are dear, Galerkin's projection may lose this factor: a few more vectors mend it.
DEAR_LOSS = 4.0
#: An estimate that is out by this factor at one of twenty points is out by 2 at one in a hundred.
POOR = 1.6
#: An output's unknown error, in units of its typical size, unless a check finds more: the 99%
#: point of a normal law, as that size is itself a guess.
SPREAD = 2.5
#: Checks that a model may fail in a row, and factors or steps that may fail to help.
PATIENCE = 4
#: The basis sizes at which the projection and its factors are reviewed: each half as large again.
REVIEWS = tuple(round(12 * 1.5**step) for step in range(12))
#: A projection is judged only once the best error in the basis is under this at 90% of points.
RESOLVED = 0.05
#: Spare vectors are never cut to fewer: the outputs' unknown errors are a mean over them.
LEAST_SPARE = 6
#: Past this many factors, their weights alone cost a query more than all else.
MOST_FACTORS = 64
#: The strictness while the basis grows. P is then judged on few spare vectors, and need only steer.
STEERING = 0.4
#: An output's estimate may be this many times its error at the median, for safety's sake.
CLOSE = 3.0
#: A part of the solution that is the same at all points may be this many times what varies, before
#: it counts as an offset. Most solutions have some such part.
OFFSET = 5
#: The rough vectors' share in the fit of the weights, beside the basis's.
ROUGH_SHARE = 0.3
