"""The numbers by which a network and its action distribution are described to the kernels."""

# The columns of `layers`, which has a row for each Linear: the actor's, then the critic's.
WEIGHT, BIAS, INPUTS, OUTPUTS, SOURCE, TARGET, ACTIVATION = range(7)
# WEIGHT and BIAS are places in the vector of parameters. SOURCE and TARGET are places in a plane of `work`, for a batch
# of one. The features lie at 0.
IDENTITY, TANH, RELU, LEAKY_RELU, ELU, SILU, GELU = range(7)

# `cells` has a row for each layer of an LSTM. It begins as a Linear's, from the inputs to the four gates. Then come the
# places of the weight and bias of the hidden state, of the two states in a plane, and of the two in an env's memory.
OWN_WEIGHT, OWN_BIAS, HIDDEN, CELL, KEPT_HIDDEN, KEPT_CELL = range(6, 12)

# The planes of `work`: what a layer gives before and after its activation, and the loss's derivative by that.
BEFORE, AFTER, SLOPE = range(3)

# The entries of `head`. From FIRST_SIZE on, it has the number of choices in each part of a categorical action.
KIND, ACTION_LAYER, ACTION_SIZE, LOG_STD, IS_SQUASHED, USES_EXPLN, HAS_FULL_STD, FIRST_SIZE = range(8)
GAUSSIAN, STATE_DEPENDENT, CATEGORICAL, BERNOULLI = range(4)

ADAM, ADAM_W, RMS_PROP, RMS_PROP_TF = range(4)

# The places in the `numbers` of a normalised step: first the statistics, and then the settings.
OBSERVATION_COUNT, RETURN_COUNT, RETURN_MEAN, RETURN_VARIANCE = range(4)
IS_TRAINING, SCALES_REWARD, GAMMA, EPSILON, OBSERVATION_LIMIT, REWARD_LIMIT = range(4, 10)
