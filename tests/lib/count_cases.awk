# Totals the cases in meson's testlog.txt, and fails unless some passed and none failed.
# A program without named cases counts as one. One that fails outside its cases, by a leak or in a
# group teardown, counts as one failure.

function finish_program() {
    if (!in_program)
        return
    unfinished = begun - ok
    passed += (begun == 0 && !bad) ? 1 : ok
    failed += unfinished > 0 ? unfinished : bad
    if ((unfinished > 0 || bad) && exited_well)
        print name " exited with 0, yet a case in it failed or was skipped"
}

/^=+ [0-9]+\/[0-9]+ =+$/ {
    finish_program()
    in_program = 1
    begun = ok = bad = exited_well = 0
    name = result = ""
}
/^test: / && name == "" { name = $NF }
/^result: / && result == "" {
    result = $0
    exited_well = /exit status 0$/
    bad = !exited_well
}
/\[ RUN      \] / { begun++ }
/\[       OK \] / { ok++ }
/^\[  (FAILED|ERROR )  \] / { bad = 1 }
/^(Timeout|Fail): +[1-9][0-9]* *$/ { meson_failed = 1 }

END {
    finish_program()
    if (meson_failed && failed == 0)
        failed = 1
    printf "%d passed, %d failed\n", passed, failed
    exit failed > 0 || passed == 0
}
