from cklpe.method.estimate.estimators import ESTIMATORS, uses_folds


def test_only_transformed_weights_need_single_rows():
    names = [name for name, estimator in ESTIMATORS.items() if estimator.needs_rows]
    assert names == ["switch_dr", "shrunk_dr", "smoothed"]


def test_arm_means_fits_a_model_only_to_explain_contexts():
    for name, expected in {
        "snips": [False, False],
        "arm_means": [False, True],
        "dr": [True, True],
    }.items():
        assert [uses_folds(ESTIMATORS[name], contexts) for contexts in (1, 2)] == expected
