"""Reference values from other tools and from papers. The fits are by the R package fddm."""

ROITMAN = {"choice": "correct", "where": "0.1 < rt < 1.65"}
ROITMAN_PARAMS = {"v": "0 + coh"}
# By lapse, for each monkey: n, log-likelihood, then estimates and standard errors of v, a, t0.
ROITMAN_FITS = {
    0.0: [
        (2611, -750.9171, (8.01723, 1.84490, 0.19477), (0.17390, 0.02167, 0.00083)),
        (3533, -1268.3943, (9.16711, 1.80222, 0.17706), (0.15902, 0.01745, 0.00143)),
    ],
    0.02: [
        (2611, -196.5709, (10.32950, 1.49090, 0.30837), (0.22136, 0.01822, 0.00205)),
        (3533, -1244.2169, (9.52858, 1.74855, 0.19304), (0.16982, 0.01870, 0.00224)),
    ],
}

RR98 = {"choice": "response", "upper": "light", "where": "not outlier"}
RR98_PARAMS = {"v": "strength", "a": "0 + instruction", "w": "1", "sv": "1"}
# A row for each person: n, log-likelihood, then v (2 terms), a (accuracy, speed), w, t0 and sv.
RR98_FITS = [
    (7735, 1420.4442, (-4.01899, 0.26146, 2.04057, 0.82528, 0.47598, 0.19465, 0.37999)),
    (7581, 2267.7265, (-5.22897, 0.34839, 2.11245, 0.80087, 0.50582, 0.19412, 0.52938)),
    (8532, 2914.9395, (-5.59329, 0.35130, 1.77310, 1.04323, 0.51320, 0.19605, 0.35109)),
]

# WienR at precision 1e-10, for v=1, a=1.5, w=0.45, t0=0.3, sv=1, sw=0.2, st0=0.15:
# time, then the density and the distribution function, each for the upper and the lower choice.
WIENR = [
    (0.35, 0.0089207816, 0.0202143894, 0.0000594534, 0.0001840435),
    (0.45, 0.6066843648, 0.3652706051, 0.0234714301, 0.0175668279),
    (0.8, 0.8472028942, 0.2948530325, 0.4245214060, 0.1755678669),
    (2.0, 0.0273481442, 0.0147732961, 0.6987156604, 0.2843277038),
]

# v, a and z in the 30 cells of Tuerlinckx, Maris, Ratcliff and De Boeck (2001), whose noise is 0.1.
TUERLINCKX_CELLS = (
    [v for v in (0.0, 0.1, 0.2, 0.3, 0.4) for _ in range(6)],
    [0.08, 0.12, 0.16, 0.08, 0.12, 0.16] * 5,
    [0.04, 0.06, 0.08, 0.02, 0.04, 0.04] * 5,
)
