"""Made-up trials, laid out as each program lays out its own."""

import numpy as np
import pytest

PSYCHOPY = """\
coh,trials.thisN,welcome.keys,key_resp.keys,key_resp.corr,key_resp.rt,participant,
,,space,,,,7,
1,0,,left,1,0.5,7,
2,1,,None,0,,7,
2,2,,right,0,0.7,7,
,,,,,,7,
"""
JSPSYCH = """\
"rt","stimulus","response","trial_type","trial_index","time_elapsed","task","coh"
"null","","","preload","0","5","",""
"2400","<p>Press
any key</p>"," ","html-keyboard-response","1","2500","",""
"null","+","null","html-keyboard-response","2","3000","fixation",""
"500","a.png","f","image-keyboard-response","3","3500","judge","1"
"null","b.png","null","image-keyboard-response","4","5500","judge","2"
"700","b.png","j","image-keyboard-response","5","6200","judge","2"
"9000","","{""age"":""30""}","survey-text","6","15200","",""
"""
EPRIME = """\
Experiment-7-1.edat3
ExperimentName\tSubject\tProcedure[Trial]\tcoh\tStim.ACC\tStim.RESP\tStim.RT
Dots\t7\tPause\t\t\t\t
Dots\t7\tTrial\t1\t1\t1\t500
Dots\t7\tTrial\t2\t0\t\t0
Dots\t7\tTrial\t2\t0\t2\t700
""".encode("utf-16")


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (PSYCHOPY, {"upper": "left"}, "Left out 2 of 5 rows of this PsychoPy table"),
        (PSYCHOPY, {"choice": "key_resp.corr"}, "times from column 'key_resp.rt'"),
        (JSPSYCH, {"upper": "f"}, "Left out 4 of 7 rows of this jsPsych table"),
        (EPRIME, {"choice": "stim.acc"}, "'Stim.RT' as milliseconds"),
    ],
    ids=["PsychoPy keys", "PsychoPy accuracy", "jsPsych", "E-Prime"],
)
def test_other_rows_are_left_out_aloud_and_a_missed_trial_never_is(
    read, caplog, text, options, said
):
    table = read(text, **options)
    expected = [[0.5, 1, 1], [np.nan, np.nan, 2], [0.7, 0, 2]]
    np.testing.assert_array_equal(table[["rt", "choice", "coh"]], expected)
    assert table["coh"].dtype == int
    assert said in caplog.text


def test_keys_or_accuracy_is_the_user_s_to_say(read):
    with pytest.raises(ValueError, match=r"'key_resp.keys' and 'key_resp.corr'.*--choice"):
        read(PSYCHOPY)


@pytest.mark.parametrize("lower", ["0.0", "-1"], ids=["HDDM", "HSSM"])
def test_the_response_column_is_the_choice(read, lower):
    table = read(f"subj_idx,rt,response,correct\n0,0.5,1,0\n0,0.7,{lower},1\n")
    assert table["choice"].tolist() == [1, 0]
