"""The wording of advice in errors and warnings for the command line, which names commands and flags."""

from derive.advice import ABOUT_THE_MODEL, Argument, Remedy, Wording

COMMAND_LINE: Wording = {
    **ABOUT_THE_MODEL,
    Argument.VALUE: "--set",
    Argument.LAW: "--law",
    Argument.FAILED: "--failed",
    Argument.PROPERTIES: "--props",
    Remedy.CODE_FOR_ANY_SIZE: "; `derive show --any SIZES --code LANGUAGE` gives a function that takes the sizes",
    Remedy.GIVE_VALUE: "; give one with --set {}=...",
    Remedy.GIVE_LAW: "; give one with --law {}=...",
    Remedy.GIVE_ANY_LAW: "; give a named law or a density with --law",
    Remedy.GIVE_LAW_WITH_STAGES: '; try --law "{}=erlang(...)", or convert to .toml',
    Remedy.GIVE_ONE_VALUE: ": give it one value, as with --set {}=..., or rename it in one model",
    Remedy.GIVE_PROPERTIES: "; give --props FILE, or --failed CONDITION",
    Remedy.GIVE_AXIS: "; give --vary or --for",
    Remedy.NAME_BREAK_EVEN_PARAMETER: ", so name its parameter with --for",
    Remedy.ASK_AT_A_TIME: "; ask for a time with --at",
    Remedy.ASK_WITH_OTHER_VALUES: ", or for another value with --set",
    Remedy.ACCUMULATE: "; --until counts its ends",
    Remedy.EVALUATE: ". `derive eval` gives the value",
    Remedy.EVALUATE_AT_A_TIME: ". `derive eval --at T` gives values",
    Remedy.EVALUATE_OR_GENERATE_CODE: ". `derive eval` gives its values, and `derive build` a Python module",
    Remedy.DROP_DIGITS: "; leave out --digits",
    Remedy.SIMULATE: "; `derive simulate` gives estimates",
    Remedy.USE_LAYERS: (
        ". Use the layered form, which is the same function in small named parts: `derive show --layered`"
    ),
    Remedy.WAIT_FOR_LAYERS: "; `derive show --layered` derives them all the same, in minutes",
    Remedy.SHOW_FORMULAS: "; `derive show` gives the formulas",
    Remedy.SEARCH_CUTOFF: "; use `derive cutoff`",
    Remedy.SWEEP: "; use `derive sweep`",
    Remedy.SWEEP_SIZE: "; sweep it, as in --vary {}=1:8",
    Remedy.CONVERT: "; `derive convert` writes them all, to be solved as one",
    Remedy.START_NEW_MODEL: "; `derive new NAME.toml` writes a model file to start from",
    Remedy.BUILD_TEX: "; or build with --to tex and upload report.tex to an online editor",
    Remedy.USE_FREE_PORT: "; leave out --port to get a free one",
}
