# shellcheck shell=bash
# Completion for xcopyctl. Commands and options come from its own --help.

_xcopyctl_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$2")
}

_xcopyctl_files() {
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen -f -- "$1")
}

_xcopyctl() {
    local program=${COMP_WORDS[0]} word=${COMP_WORDS[COMP_CWORD]} before=${COMP_WORDS[COMP_CWORD - 1]}
    local help command='' value i daemon=()
    COMPREPLY=()
    help=$("$program" --help 2>/dev/null) || return 0

    # Bash makes three words of --option=value.
    [[ $word == = ]] && word=
    [[ $before == = ]] && before=${COMP_WORDS[COMP_CWORD - 2]}
    value=$(awk -v option="$before" '$1 == option && /^  --/ && $2 ~ /^[A-Z]+$/ { print $2 }' <<<"$help")
    case $value in
    '') ;;
    FILE | PATH | SRC) _xcopyctl_files "$word" && return 0 ;;
    *) return 0 ;;
    esac
    if [[ $word == -* ]]; then
        _xcopyctl_offer "$(awk '/^  --/ { print $1 }' <<<"$help")" "$word"
        return 0
    fi

    local commands
    commands=$(awk '/^  [a-z]/ { printf " %s ", $1 }' <<<"$help")
    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        --config | --control)
            value=${COMP_WORDS[i + 1]}
            [[ $value == = ]] && value=${COMP_WORDS[i + 2]}
            daemon+=("${COMP_WORDS[i]}" "$value")
            ;;
        *) [[ -z $command && $commands == *" ${COMP_WORDS[i]} "* ]] && command=${COMP_WORDS[i]} ;;
        esac
    done

    local states
    case $command in
    '') _xcopyctl_offer "$commands" "$word" ;;
    copy | rebuild) _xcopyctl_files "$word" ;;
    wait | pause | resume | cancel)
        states='running|paused'
        [[ $command == resume ]] && states='paused|failed'
        _xcopyctl_offer "$("$program" "${daemon[@]}" jobs 2>/dev/null |
            awk -v states="^($states)\$" '/^[0-9]+ / && $2 ~ states { print $1 }')" "$word"
        ;;
    esac
    return 0
}

complete -F _xcopyctl xcopyctl
