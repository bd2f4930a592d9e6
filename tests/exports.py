"""One made-up session, laid out as each program lays out its own, other screens included."""

import csv
import io
import json
from typing import NamedTuple

import numpy as np
import pandas as pd


class Trial(NamedTuple):
    ms: int | None
    key: str | None
    target: str
    coh: int

    @property
    def correct(self):
        return int(self.key == self.target)


_MS = [512, 634, 471, None, 803, 556, 917, 445, None, 692, 588, 731]
_KEYS = ["f", "j", "j", None, "f", "j", "f", "f", None, "j", "j", "j"]
SESSION = [Trial(*x) for x in zip(_MS, _KEYS, "fjffjjffjjfj", [1, 0, 2] * 4, strict=True)]
ANSWERED = [x for x in SESSION if x.ms]
DEADLINE = 1500


def expected(choice, trials=SESSION):
    """The columns rt, choice and coh, where `choice` is "key" (j is upper) or "correct"."""
    coded = {"key": lambda x: x.key == "j", "correct": lambda x: x.correct}[choice]
    return [[x.ms / 1000, coded(x), x.coh] if x.ms else [np.nan, np.nan, x.coh] for x in trials]


def delimited(rows, separator=",", **options):
    rows = list(rows)
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text := io.StringIO(), names, delimiter=separator, **options)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def jspsych_rows(version=7, labelled=True):
    plugin = "html-keyboard-response"

    def screen(rt, stimulus, key, task=None, **data):
        answer = {"key_press": key and ord(key.upper())} if version == 6 else {"response": key}
        label = {"task": task} if task and labelled else {}
        return {"rt": rt, "stimulus": stimulus, **answer, **data, **label, "trial_type": plugin}

    rows = [{"success": True, "trial_type": "preload"}, screen(2400, "<p>Hello,\nfriend</p>", " ")]
    for i, x in enumerate(SESSION):
        rows += [
            screen(None, "<div>+</div>", None, "fixation"),
            screen(x.ms, f"dots{i}.png", x.key, "judge", coh=x.coh, correct=bool(x.correct)),
            screen(None, "Correct!" if x.correct else "Wrong", None, "feedback"),
        ]
    rows += [
        {"rt": 9000, "response": {"age": "30"}, "trial_type": "survey-text"},
        screen(3100, f"You got {sum(x.correct for x in SESSION)} right.", "j"),
    ]
    own = {"plugin_version": "2.0.0"} if version == 8 else {"internal_node_id": "0.0-0.0"}
    return [{**x, "trial_index": i, "time_elapsed": 900 * i, **own} for i, x in enumerate(rows)]


def jspsych_csv(rows, empty=""):
    def cell(value):
        return value if isinstance(value, str) else json.dumps(value)

    rows = [{name: cell(x) for name, x in row.items()} for row in rows]
    return delimited(rows, quoting=csv.QUOTE_ALL, restval=empty)


def psiturk(rows):
    data = [{"uniqueid": "a:b", "current_trial": i, "trialdata": x} for i, x in enumerate(rows)]
    return json.dumps({"workerId": "a", "data": data, "eventdata": [{"eventtype": "focus"}]})


def psychopy(as_lists=False, online=False):
    rows = [{"welcome.keys": "space", "welcome.rt": 3.2}]
    for i, x in enumerate(SESSION):
        own = {"resp.keys": "" if online else "None", "resp.rt": ""}
        if x.ms and as_lists:
            keys, times = ([x.key, "f"], [x.ms / 1000, 1.4]) if i == 1 else ([x.key], [x.ms / 1000])
            own = {"resp.keys": json.dumps(keys) if online else keys, "resp.rt": times}
        elif x.ms:
            own = {"resp.keys": x.key, "resp.rt": x.ms / 1000}
        scored = {} if online else {"resp.corr": x.correct}
        rows.append({"coh": x.coh, "trials.thisN": i, **own, **scored})
    return delimited([{**x, "participant": 7} for x in [*rows, {"bye.keys": "space"}]])


def _eprime_rows():
    return [
        {"Procedure": "Trial", "coh": x.coh, "Stim.ACC": x.correct}
        | {"Stim.RT": x.ms or 0, "Stim.RESP": x.key or ""}
        for x in SESSION
    ]


def eprime_export():
    rows = [{"Subject": 7, **x} for x in [{"Procedure": "Pause"}, *_eprime_rows()]]
    return f"Dots-7-1.edat3\n{delimited(rows, chr(9))}".encode("utf-16")


def eprime_log():
    def frame(level, values):
        lines = [f"Level: {level}", "*** LogFrame Start ***"]
        lines += [*(f"{name}: {x}" for name, x in values.items()), "*** LogFrame End ***"]
        return ["\t" * (level - 1) + line for line in lines]

    lines = ["*** Header Start ***", "LevelName: Session", "Subject: 7", "*** Header End ***"]
    for block in (0, 1):
        for row in _eprime_rows()[6 * block : 6 * block + 6]:
            lines += frame(3, row)
        lines += frame(2, {"Procedure": "Block", "Speed": ["fast", "slow"][block]})
    return "\r\n".join([*lines, *frame(1, {"Subject": 7}), ""])


def gorilla(builder=1, with_ratings=False):
    kinds = {
        "fixation": ("fixation", "info"),
        "audio": ("content_web_audio", "info"),
        "button": ("continue_button", "continue"),
        "key": ("response_keyboard", "response"),
        "rating": ("response_slider_endValue", "response"),
        "limit": ("timelimit_screen", "timedOut"),
    }

    def event(kind, screen, number, ms, response="", correct=0, coh=""):
        own = {["Zone Type", "Response Type"][builder - 1]: kinds[kind][builder - 1]}
        own |= {"Trial Number": number, "Screen Name": screen, "Reaction Time": ms}
        return own | {"Response": response, "Correct": correct, "coh": coh}

    rows = [event("button", "hello", 1, 5200)]
    for i, x in enumerate(SESSION, 1):
        rows += [
            event("limit", "cross", i, 499, coh=x.coh),
            event("audio", "dots", i, 12, "AUDIO STARTED", coh=x.coh),
            event("key", "dots", i, x.ms, x.key, x.correct, x.coh)
            if x.ms
            else event("limit", "dots", i, DEADLINE, coh=x.coh),
            *[event("rating", "sure", i, 1200 + 37 * (i % 5), 10 * i)] * (with_ratings and i % 2),
        ]
    rows = [{"Event Index": i, "Participant Private ID": 101, **x} for i, x in enumerate(rows, 1)]
    return delimited(rows) + "END OF FILE\n"


def inquisit():
    """Its responses are scan codes, in a column that also holds words."""
    rows = [{"trialcode": "instructions", "response": "continue", "correct": 1, "latency": 4100}]
    for x in SESSION:
        own = {"response": {"f": 33, "j": 36, None: 0}[x.key], "correct": x.correct}
        rows.append({"trialcode": "dots", **own, "latency": x.ms or DEADLINE, "coh": x.coh})
    return delimited([{"subject": 7, "blockcode": "test", **x} for x in rows], "\t")


def opensesame():
    rows = [
        {"response_time": x.ms or DEADLINE + 0.4, "response": str(x.key), "correct": x.correct}
        | {"response_time_welcome": 2400, "average_response_time": 600, "coh": x.coh}
        for x in SESSION
    ]
    return delimited([{**x, "subject_nr": 7} for x in rows])


def labjs():
    def component(sender, ending, duration, kind="html.Screen", **data):
        return {
            "sender": sender,
            "sender_type": kind,
            "ended_on": ending,
            "duration": duration,
        } | data

    rows = [component("Instructions", "response", 4100, response="continue")]
    for x in SESSION:
        own = {"response": x.key, "correct": bool(x.correct)} if x.ms else {}
        rows += [
            component("Fixation", "timeout", 500, coh=x.coh),
            component(
                "Dots", "response" if x.ms else "timeout", x.ms or DEADLINE, coh=x.coh, **own
            ),
            component("Looked?", "response", 300, coh=x.coh, response="continue"),
            component("Trial", "completion", 2000, "flow.Sequence", coh=x.coh),
        ]
    return delimited(rows)


def psytoolkit():
    return "".join(
        f"test {x.coh} {2 - x.correct if x.ms else 3} {x.ms or DEADLINE}\n" for x in SESSION
    )


def hssm():
    return delimited(
        {"rt": x.ms / 1000 if x.ms else -999.0, "response": 1 if x.key == "j" else -1, "coh": x.coh}
        for x in SESSION
    )


def ibl():
    """Moments on one clock, with 0 for a miss beside a contrast of 0."""
    return delimited(
        {"stimOn_times": 64.0 * i, "response_times": 64.0 * i + (x.ms or 60_000) / 1000}
        | {"choice": {"f": -1, "j": 1, None: 0}[x.key], "coh": x.coh}
        for i, x in enumerate(SESSION, 1)
    )


def bids_events(trials=SESSION):
    rows = []
    for i, x in enumerate(trials):
        answer = {"response_time": x.ms / 1000, "correct": x.correct} if x.ms else {}
        rows += [
            {"onset": 4 * i, "duration": 1, "trial_type": "fixation"},
            {"onset": 4 * i + 1, "duration": 2, "trial_type": "dots", "coh": x.coh, **answer},
        ]
    return delimited(rows, "\t", restval="n/a")


def frame():
    """The session as a plain table, whose choice is the key."""
    return pd.DataFrame(expected("key"), columns=["rt", "choice", "coh"])


_JSPSYCH = jspsych_rows()
_J = {"upper": "j"}
# Each has its content, the arguments that it needs, and what its choice then is.
EXPORTS = {
    "jsPsych 6": (jspsych_csv(jspsych_rows(6)), {"choice": "key_press", "upper": 74}, "key"),
    "jsPsych 7": (jspsych_csv(_JSPSYCH), _J, "key"),
    "jsPsych 7, accuracy": (jspsych_csv(_JSPSYCH), {"choice": "correct"}, "correct"),
    "jsPsych 7, no labels": (jspsych_csv(jspsych_rows(labelled=False)), _J, "key"),
    "jsPsych 8, JSON": (json.dumps(jspsych_rows(8)), _J, "key"),
    "jsPsych, JSON Lines": ("\n".join(map(json.dumps, _JSPSYCH)), _J, "key"),
    "jsPsych, JSON as a string": (json.dumps(json.dumps(_JSPSYCH)), _J, "key"),
    "JATOS, JSON": (json.dumps(_JSPSYCH[:20]) + json.dumps(_JSPSYCH[20:]), _J, "key"),
    "JATOS, CSV": (jspsych_csv(_JSPSYCH[:20]) + jspsych_csv(_JSPSYCH[20:]), _J, "key"),
    "psiTurk": (psiturk(_JSPSYCH), _J, "key"),
    "Qualtrics": (delimited([{"Id": "R_1", "data": json.dumps(_JSPSYCH)}]), _J, "key"),
    "cognition.run": (jspsych_csv(_JSPSYCH, empty='"'), _J, "key"),
    "PsychoPy": (psychopy(), {"choice": "resp.corr"}, "correct"),
    "PsychoPy, lists": (psychopy(as_lists=True), {"choice": "resp.keys", **_J}, "key"),
    "Pavlovia, lists": (psychopy(as_lists=True, online=True), _J, "key"),
    "E-Prime, exported": (eprime_export(), {"choice": "stim.acc"}, "correct"),
    "E-Prime, log": (eprime_log().encode("utf-16"), {"choice": "Stim.RESP", **_J}, "key"),
    "Gorilla 1": (gorilla(), {"choice": "Correct"}, "correct"),
    "Gorilla 2": (gorilla(2), _J, "key"),
    "Inquisit": (inquisit(), {"choice": "correct"}, "correct"),
    "Inquisit, keys": (inquisit(), {"upper": 36}, "key"),
    "OpenSesame": (opensesame(), {"choice": "correct"}, "correct"),
    "lab.js": (labjs(), _J, "key"),
    "PsyToolkit": (psytoolkit(), {"columns": ["block", "coh", "status", "rt"]}, "correct"),
    "HSSM": (hssm(), {}, "key"),
    "IBL": (ibl(), {"rt": "response_times - stimOn_times", "no_response": 0}, "key"),
    "BIDS": (bids_events(), {}, "correct"),
}
