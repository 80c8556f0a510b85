"""The thresholds that decide a result or a flag, each with its reason.

They are our own choices, and docs/method.md says which were made with a validation in view. The
widths of the priors are in `fit/sequences.py`, `fit/prior.py` and the presets, and those of the
model's error in `fit/model_error.toml`.
"""

# Which Galaxy is fitted. A depth is the distance modulus at which the Sun reaches the faint limit.

LOCAL_UP_TO_DEPTH = 6.0
"""Hardly any star of a shallower catalogue lies where a local model fails."""
WHOLE_BEYOND_DEPTH = 8.5
"""Many giants of a deeper catalogue lie there."""
LOCAL_REACH_PC = 1500.0
"""A local model has no curvature of the disc, and no gradients of its motions with height."""
LEAST_FAR_SHARE_TO_TRY_WHOLE = 0.05
"""Fewer stars beyond that reach can hardly move a local fit, or decide a whole Galaxy's shapes."""
MOST_GAIN_PER_STAR = 0.006
"""If freeing a local Galaxy's motions would gain more log likelihood, a whole Galaxy is tried.

Real bright stars gain a tenth of this, and up to three quarters where the dust is wrong.
"""
MOST_SHARE_BEYOND_REACH = 0.2
"""With more of the stars beyond that reach, a local fit warns."""
LEAST_STARS_TO_FIT = 200
"""With fewer, every value would be the prior's."""

# The search for the minimum of equation (2). Gains are in log likelihood, for each unit of f.

STARS_AT_WHICH_FLAWS_SHOW = 1e5
"""Sets f. With so many stars, a smooth Galaxy's flaws move its numbers as much as noise does."""
FIRST_FIRMNESS = 30.0
"""The first factor on a whole Galaxy's penalty, under which its groups cannot trade stars."""
SETTLED_GAIN = 3.0
"""A last step in the Galaxy's numbers that gains less moves each by a part of its error."""
SETTLED_GAIN_IF_IN_DOUBT = 0.5
"""The same if the numbers lie over one width from their priors' centres, in the rms."""
ROUGHLY_SETTLED_GAIN = 30.0
"""The same for a fit that only serves to choose the Galaxy or the smoothing."""
ROUGHER_MUST_WIN_BY_ERRORS = 2.0
"""A rougher fit also follows the model's flaws, so it must predict better beyond doubt."""

# The errors of equation (3).

PENALTY_FOR_ERRORS = 1 / 4
"""A real HR diagram is sharper than the penalty supposes, so errors assume this share of it."""

# What `constrained` asks.

MOST_CONSTRAINED_DEX = 0.15
"""Twice this error is a factor of two. A value that may be further off is no measurement."""
MOST_DETECTED_DEX = 0.3
"""With a larger error, a value may be zero, and so has no lower bound."""
LEAST_STARS_PER_MAG = 30.0
"""Their noise alone is 0.08 dex, and fewer may be outliers of other magnitudes."""
TEST_BUMP_SIGMA_MAG = 1.0
"""A bump in the true LF of this width, which is that of the bins that people quote, ..."""
LEAST_BUMP_RECOVERED = 0.6
"""... must show at this share of its height. Otherwise the prior fills in the value."""
EDGE_MAG = 1.0
"""The nodes this near an end of the fitted range stand in for all the stars beyond it."""
LEAST_RUN_SHARE = 0.01
"""A run of passing bins that holds less of the catalogue may be made by outliers alone."""
LEAST_RESOLVED_SHARE = 0.9
"""A sum may hold a tenth of values that fail, since that is about its own error."""
LEAST_STARS_AT_NODE, MOST_NODE_ERROR_DEX = 0.5, 1.0
"""An HR diagram is drawn in colour only where it has stars, and knows their order of magnitude."""

# Upper limits.

LIMIT_SIGMAS, LIMIT_UNSEEN_STARS = 3.0, 6.0
"""Three standard deviations, and the mean that gives no star as rarely: many sets are tried."""
LIMIT_MARGIN = 1.5
"""For the error of the component's assumed motions and density."""

# The warning that the model does not describe the data.

MOST_EXCESS, MOST_EXCESS_IN_SKY_MOTIONS = 0.15, 0.25
"""A quarter more than the default fit leaves on Tycho-2, whose moving groups show in the second."""
LEAST_MISFIT_SIGMAS = 5.0
"""Seven views are tested in every run, and noise must never raise the warning."""

# Clusters: when the counts, and not the penalty or a correction, decide a bin of 0.25 mag.

CLUSTER_LEAST_STARS_IN_BIN, CLUSTER_LEAST_STARS_PER_MAG = 5.0, 25.0
"""With fewer, the value is carried over from its neighbours."""
CLUSTER_LEAST_NEIGHBOUR = 0.3
"""A bin whose neighbour holds less than this share of it is on a cliff."""
CLUSTER_LEAST_DETECTED = 0.1
"""If a smaller share of the stars was counted, the value is mostly the completeness."""
CLUSTER_LEAST_WITHIN_LIMITS = 0.4
"""The share of each neighbouring bin that is inside the magnitude limits, which are cliffs too."""
CLUSTER_LEAST_IN_FIELD = 0.5
"""If less of the cluster lies at radii that were seen, the value is mostly an extrapolation."""
CLUSTER_MOST_CORRECTION_ERROR = 0.115
"""0.05 dex. The corrections for crowding and membership are rough, so they must be small."""
CLUSTER_MOST_DISPERSION_ERROR = 0.05
"""The trend of the dispersion with magnitude is itself only some tens of per cent."""
CLUSTER_MOST_ANNULUS_ERROR = 0.1
"""Twice that, for one of the several annuli through which a profile is fitted."""
