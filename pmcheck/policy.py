"""Every threshold that can change a verdict, with its reason. Numbers that only set a precision or a size of array
stand beside their code, and what is refused outright is in `limits.py`."""

import math

# The fit

QUADRATURE_ERROR = 1e-3
"""The error allowed in the log-likelihood of 300 to 1000 clusters. For fewer or more it is in proportion."""
INACCURATE = 20
"""Users are warned once the quadrature's error is this many times that."""
EDGE_CURVATURE = 1e-3
"""A bounded parameter with less curvature, which is a standard error of 30 in its logarithm, has run to its edge."""
UNIT_CORRELATION = 0.9995
"""A correlation that prints as 1 to three decimals lies on its edge."""
FLAT = 4e-3
"""The curvature below which a bounded parameter counts as being on its edge: a standard error of 16."""

# The design: time, groupings and candidates

NEARLY_ALL = 0.95
"""A pattern that this share of the rows follow is taken as the design, and the rest as slips."""
SORTED = 10
"""Rows were sorted by their response if it changes this often within clusters, and nearly always in one direction."""
MIN_CLUSTERS = 4
"""With fewer, a variance and any one more parameter would fit the clusters exactly."""
KEPT_TOGETHER = 0.4
"""If this share of neighbouring rows have the same level, the table was kept by that grouping."""
STRAY_ROWS = 0.05
"""Two groupings are nested but for slips if at most this share of the rows stand outside their level's parent."""
MIN_REPLICATED = 0.2
"""The share of rows that must have company in their cell, or an effect for each cell is one for each row."""
MIN_GROUPING_LEVELS = 5
"""A factor with this many levels is tried as a grouping. Fewer say next to nothing about a variance."""
MAX_FIXED_LEVELS = 8
"""One with more is tried only as that. A coefficient for each level would be the same finding in a worse form."""
MAX_COVARIATES = 30
"""That a cause tries. Each candidate costs time and a little power."""
MAX_LEVELS = 40
"""Of a factor that a cause tries, since its wider model has a parameter for each."""
MAX_TRIED_COLUMNS = 300
"""That one cause may try in the mean. Their covariance has to be estimated from simulated data."""
INFORMED = 1e-4
"""An effect whose predicted values have a smaller mean square, in its own variance, has a variance of zero."""

# The causes

MOMENT_WEIGHTS = (1.0, 0.5)
"""Of the effects' skewness and kurtosis. The kurtosis has much the longer tail under the model. At full weight it
would set the critical value alone."""
WAVE_FREQUENCY = 2.5
"""Of the waves cos ωu and sin ωu. Two equal groups lie one standard deviation to either side, near its troughs."""
MOST_FOR_WAVES = 300
"""Clusters. The waves' mean under the model is simulated, and among more its error would count."""
FAMILIES_BY_WORK = (1.5e6, 2e5, 5e4)
"""A first, a second and a third family are fitted while a Newton step costs fewer row densities than these."""
FOUND_FOUR_IN_FIVE = 3.1
"""How many standard errors of skewness the report needs for a power of about 80%."""
OBVIOUS_SKEWNESS = 1.5
"""A skewness this large is plain in a histogram. Data that would miss it say little."""
RELATED_VISITS = 2.0
"""Beyond this many standard errors, the pattern of visits counts as related to the effects. A false alarm only
costs a little power."""
CLEARLY_RELATED_VISITS = 3.0
"""Beyond this many, the user is told. Chance gives that in about one study in 200."""
MAX_CORRELATED_LEVELS = 3
"""A random slope on a factor with more levels gets one variance for all of them, in place of a covariance matrix."""
POISSON_SERIAL_ODDS = 3.0
"""For Poisson counts the serial model is the negative binomial with one more parameter, which short clusters say little
about. Its p-value is divided by this: by 2 since only a positive correlation is tried, and by the rest since it would
else be taken for overdispersion more often still."""
CLEAR_SERIAL_SCORE = 2.7
"""The 90% point of χ²₁. Where only the rows' order stands for time, a serial model needs this much of its own score."""
TYPICAL_ROW_VARIANCE = 0.1
"""Of a row's own effect. The score is weighted as is best against it, so that a few large means cannot drown it."""
TYPICAL_EXCESS_ZEROS = 0.1
"""Added to the f(0) by which the score for zeros divides, or it would have no variance. It is best for such a share."""
MAX_OUTLIERS = 3
"""More than this many are not outliers but a heavy tail."""
CLEAR_OUTLIER = math.log(0.01)
"""A second or a third is named if its log p-value, allowing for the search, is below this."""
MAX_LEVERAGE = 0.95
"""A row that alone fixes its cluster's effect has no residual to standardise."""
FAMILY_SHARE = 0.5
"""Under another family, a cluster between two components has a wide posterior, and would seem far away. So neither its
reliability nor its rows' leverage counts as worse than this."""
WORTH_A_DEVIANCE = 4.0
"""Rows whose squared Pearson residual is below this keep it in place of their deviance."""
SPLINE_DF = (4, 3)
"""The line and three bends are enough for a plateau or a wave. Two serve where tied values leave no room for more."""
SPLINE_VALUES = 6
"""The distinct values that a covariate needs for a spline. With fewer, a square fits nearly all that there is."""
BEND_REACH = 1.5
"""A bent link is a square for about this many standard deviations of the predictor, and then straight."""
WIDE_OFFSET = 3.0
"""A positive offset with a wider range may be an exposure that was never logged, and then looks like overdispersion."""
MAX_GRADES = 11
"""Evenly spaced values up to this many, as on a scale from 0 to 10, may be ordered categories."""
ROWS_A_GRADE = 20
"""So may twice as many unevenly spaced ones, such as a score that was sometimes averaged, with this many rows each."""
MAX_TRIALS = 100
"""Whole numbers may count successes if their greatest is no more than this, and is round or recurs."""
TOO_REGULAR = 1e-6
"""Counts are no Poisson's if so small a variance, beside their mean, has less than this chance."""
MIN_PILE = 4
"""The fewest rows at the least or the greatest value that make a pile, if the next value has fewer."""
PILE_WIDTH = 0.01
"""Rows within this many of the response's standard deviations count as lying at a pile."""
COARSE = 0.25
"""Where responses are rounded to this share of their standard deviation, a density no longer stands for the chance."""

# The p-value

LEVEL = 0.05
"""At which a report rejects. It is the customary one, and the sizes in the docs are measured at it."""
UNDIRECTED_WEIGHTS = {"gradient": 2.0, "white": 0.5}
"""Their shares, where a cause has 1. The papers' other tests add no power to these, and leaving them out costs no
validity."""
ENOUGH_CLUSTERS = 15
"""With fewer, a sum over clusters is too far from its limit, and the estimate follows each cluster too closely. Null
distributions then come from whole data sets."""
FEW_LEVELS_FOR_REFITS = 8
"""With fewer in one of several groupings, its variance swings so much between refits that they reject too rarely."""
ENOUGH_TO_RECONSTRUCT = 100
"""The fewest at which the bootstrap of T² was seen to hold its level. At 30 it rejected from 1% to 9%."""
SHORT_BINARY = 4
"""Binary clusters with no more rows have so few patterns that White's test without refits rejected only 1.3%."""
CLUSTERS_A_PARAMETER = 22
"""The fewest in a made-up data set. An estimate moves towards an outlying cluster, which thins the tails in small
samples, and this floor mimics that."""
LEVELLED_AT = 0.002
"""Groups with different degrees of freedom are put on one scale, exactly so at this tail probability."""
RANK_TOLERANCE = 1e-3
"""Some indicators equal a score exactly, and leave only the quadrature's error. That has a relative variance below
1e-6, where the directions that carry information have one above 0.1."""
APPROXIMATION_ERROR = 0.02
"""An indicator that equals a score is left with less than this share of its variance by an approximate posterior."""
SIMULATED_LEVERAGE = 0.8
"""The most that a simulated cluster's counts for. One that alone fixes a direction would else hide every fault."""
TAIL_SHARE = 0.01
"""Beyond this share of the simulated clusters, an outlier's tail is carried on as an exponential."""
TAIL_REACH = 6.0
"""About so many mean excesses beyond that, an outlier's p-value meets the level."""
CHI_SQUARE_EXCESS = 1.9
"""The mean excess of χ²₁ far out. No tail is taken to be shorter."""
TOLERATED_BIAS = 0.5
"""The squared length, in standard errors, of a bias that the regression on the scores is not trusted to take out."""
UNFAITHFUL_BIAS = 9.0
"""Where the likelihood is exact, a squared bias beyond this shows that draws do not come from it."""
MAX_FAILED = 0.05
"""Beyond this share, failed refits are counted as more extreme than the data, so that p-values stay valid."""
REPORT_RISK = 0.005
"""How readily the report's bootstrap p-value counts as settled. It decides the verdict, and is given more care."""
CHECK_RISK = 0.02
"""The same for a single check's."""
LEAST_TO_REJECT = 199
"""A bootstrap stops below the level no sooner than this, so that a p-value can fall to 0.005."""
IN_DOUBT = (1e-6, 0.2)
"""A p-value from few simulated clusters settles a decision only outside this range."""
SHAPE_WEIGHT = 4.0
"""The share of `shape` in the report's p-value. It is the hardest fault to see."""
REFITS_BY_WORK = (100_000, 500_000)
"""By default 999 refits are made up to the first of these many row densities a Newton step, and 199 up to the second.
Larger samples need none, and could not afford them."""
UNFAITHFUL_SCORES = math.log(1e-15)
"""Simulated clusters do not follow the likelihood if their mean score has a log p-value below this."""
BIASED_INDICATORS = math.log(1e-12)
"""The same for a check's indicators. Both are far beyond chance, so that no correct model loses a check."""

# From a posterior's draws

LEAST_SHARE = 0.02
"""A score's variance over data sets is taken as at least this share of what it would be with the effects observed."""
OUTER_WEIGHT = 0.375
"""Of the outer product in that share, beside Louis's estimate. That alone rejects a fifth of correct models, and the
outer product alone next to none."""
MOST_OUTER = 1.5
"""A fault inflates the outer product, and would hide itself. No true share is above 1."""
LOST_CLUSTERS = 2
"""The share rises by this over the number of clusters, as a variance does for its degrees of freedom."""
CHANCE_COVARIANCE = 2.0
"""The posterior covariance between clusters' scores counts beyond so many of its Monte Carlo errors."""
SHARE_OF_LARGEST = 0.3
"""The largest of the clusters' scores has no outer product. This is about its share, with five rows in a cluster."""
TRUSTED_SCORE = 3.5
TYPICAL_SHARE = 0.5
"""A large fault spoils the estimate of that share. In ranking causes, a normal score goes beyond `TRUSTED_SCORE` only
as far as it would with this share."""
FAR_VARIANCE = 2.0
"""A score whose posterior variance is this many times that of its copies has no information for a Newton step. A
fault is then sized as if the effects were observed."""
FIRST_ORDER_REACH = 1.0
"""A fault in a variance moves an estimate less and less as it grows. A first-order shift of more standard errors than
this can be wrong many times over, and is withheld."""
FEWEST_EFFECTIVE = 100
WORST_R_HAT = 1.1
"""With fewer effective draws of a score, or chains that disagree more, its posterior variance is not known."""
SETTLED_SCORE = 0.15
"""A score with a smaller posterior standard deviation is all but fixed by the data, however its chains mix."""
PRIOR_WEIGHT = 0.1
"""The report rejects if the priors' p-value is below this share of the level. Wide priors add nothing to its size."""

# Ranking the rivals

SCREEN = 0.1
"""A candidate is a lead if its score's p-value, allowing for the candidates of its kind, is below this."""
LEADS_OF_A_KIND = 3
"""A fault shows in covariates that go with its own, so a few are fitted, and not only the first."""
MAX_FITS = 12
"""Of rivals in one report. Those beyond are ranked by their scores."""
FEW_FITS = 4
"""The same for a large model."""
MUCH_WORK = 5e6
"""Only those few are fitted if a Newton step costs more row densities than this, since each then takes a minute."""
SCORE_SHORTFALL = 3.0
"""A score can promise less than its wider model gains. One that promises less than the best rival's evidence by this
factor, and by as much again, is not fitted."""
INDISTINCT = 2.0
"""Two rivals whose evidence differs by less than this, odds of about 7 to 1, are not told apart."""
ADDS_NOTHING = 0.5
"""What a needless parameter gains on average. A larger model that gains no more than this is not named as well."""
SMALL_PART = 0.05
"""Where only the rows' order stands for time, a serial model must add this share to the gain of a model that it
contains. Rows that were sorted by a factor are somewhat alike too."""
SAME_GAIN = 0.01
"""Two wider models in one covariate whose gains agree to this are one model."""
LIKE_SIZE = 0.5
"""A fault in the mean with at least this share of the best rival's evidence goes first, if both are real.
So, in `mend`, does a rival that can be interpreted before one that cannot."""
NOT_MAXIMISED = -0.01
"""A wider model that is worse than the user's by more than rounding error has not been maximised."""
AMPLE_WORK = 3e5
"""While rivals are ranked, a wider model gets as many nodes as fit into this many row densities for a Newton step."""
EXACT_WORK = 3e6
"""The best one then gets all the nodes that it needs, unless a step already costs more than this."""
MAX_RIVAL_WORK = 5e7
"""Beyond this a wider model is not fitted, since one fit would take many minutes."""
LIGHT_TAILS_EVIDENCE = 6.0
"""The most that errors with light tails count for. They do little harm, and a fault that can be mended goes first."""

# Mending

CLEARLY_NEEDED = 5.0
"""An earlier step stays without a refit while one of its parameters is this many standard errors from no change."""
REMOVED = 1e-3
"""A step has removed an effect that now adds less than this to the predictor's variance: an SD of 0.03 in a logit."""
REPEATED_ROWS = 1e-6
"""Rows are said to have been entered twice if chance would give so many equal ones with less than this probability."""

# Whether it matters

SHIFT = 0.5
"""A quantity has moved if it does so by this many standard errors, which takes a 95% interval's coverage to 92%."""
RELATIVE_SHIFT = 0.05
"""And by this share of itself, so that a large study's every wobble does not matter."""
CLUSTER_SHIFT = 1.0
"""A cluster depends on the model if its effect or its rank moves by this many of its posterior standard deviations."""
SE_RATIO = 1.25
"""A standard error that is off by this factor is misjudged: a 95% interval then covers 88%."""
