"""The table of transitions."""

import numpy as np

from nsipm_jax._methods.phases import NEXT, TRANSITIONS, Phase, Verdict

TABLE = NEXT.reshape(-1, len(Verdict))


def test_the_table_has_a_row_for_each_phase_in_order():
    assert [*TRANSITIONS, Phase.GUESSING, Phase.TRYING, Phase.FINISHING, Phase.DONE] == list(Phase)
    assert TABLE[Phase.WARM, Verdict.STUCK] == Phase.ITERATING
    assert TABLE[Phase.CENTRING, Verdict.OFF_CENTRE] == Phase.CENTRING


def test_a_limit_ends_every_phase():
    assert (TABLE[:, [Verdict.FINISHED, Verdict.LIMIT]] == Phase.DONE).all()


def test_no_verdict_leads_back_to_an_earlier_phase():
    leads = np.zeros((len(Phase), len(Phase)), int)
    for phase, row in enumerate(TABLE):
        leads[phase, row[row != phase]] = 1
    assert not np.linalg.matrix_power(leads, len(Phase)).any()
