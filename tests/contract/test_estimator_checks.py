from searchers import entries
from sklearn.utils.estimator_checks import parametrize_with_checks

# Scikit-learn's checks use up to 10 features.
SEARCHERS = [entry() for entry in entries() if entry.max_features >= 10]


@parametrize_with_checks(SEARCHERS)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
