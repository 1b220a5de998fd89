# shellcheck shell=bash
# Completion for xcopyctl. Commands, operands and options come from its own --help.
# The functions share the variables of _xcopyctl.

# Adds those of the words in $1 that fit. Bash replaces only what follows the last colon.
_xcopyctl_offer() {
    local each
    for each in $1; do
        [[ $each == "$stem$word"* ]] && COMPREPLY+=("${each#"$stem"}")
    done
}

_xcopyctl_value() {
    case $1 in
    SRC | DST | DEVICE | A | B)
        _xcopyctl_value FILE
        _xcopyctl_value lun:N
        ;;
    *FILE | PATH)
        [[ -z $stem ]] && mapfile -t COMPREPLY < <(compgen -f -- "$word")
        ((${#COMPREPLY[@]} > 0)) && compopt -o filenames 2>/dev/null
        ;;
    lun:N*)
        _xcopyctl_offer "$("$program" "${daemon[@]}" luns 2>/dev/null |
            awk '/^[0-9]+ / && !/\(copy manager\)$/ { print "lun:" $1 }')"
        ;;
    ID)
        local states='queued|running|paused'
        [[ $command == resume ]] && states='paused|failed'
        [[ $command == jobs ]] && states='.*'
        _xcopyctl_offer "$("$program" "${daemon[@]}" jobs 2>/dev/null |
            awk -v states="^($states)\$" '/^[0-9]+ / && $2 ~ states { print $1 }')"
        ;;
    SNAPSHOT | NAME)
        [[ $1 == SNAPSHOT || $command == snapshot\ release || $command == snapshot\ delete ]] || return
        # Only names that need no quotes.
        _xcopyctl_offer "$("$program" "${daemon[@]}" snapshot list 2>/dev/null |
            awk '/^[A-Za-z0-9_.-]+  +[0-9]+ / && !seen[$1]++ { print $1 }')"
        ;;
    [a-z]*) _xcopyctl_offer "${1//|/ }" ;;
    esac
}

# Prints the name of the value that option $1 needs, if it needs one.
_xcopyctl_value_of() {
    sed -n "s/^  $1 \\([A-Za-z][^ ]*\\).*/\\1/p" <<<"$help" 2>/dev/null
}

_xcopyctl() {
    local program=${COMP_WORDS[0]} word=${COMP_WORDS[COMP_CWORD]} stem='' help command='' i
    local words=() operands=() daemon=() value=''
    COMPREPLY=()
    help=$("$program" --help 2>/dev/null) || return 0

    # Bash makes three words of --option=value and of lun:1. Drop the one, and join the other.
    [[ $word == [=:] ]] && word=
    for ((i = 1; i <= COMP_CWORD; i++)); do
        if ((i > 1)) && [[ ${COMP_WORDS[i]} == : || ${COMP_WORDS[i - 1]} == :* ]]; then
            words[-1]+=${COMP_WORDS[i]}
        elif [[ ${COMP_WORDS[i]} != = ]]; then
            words+=("${COMP_WORDS[i]}")
        elif ((i == COMP_CWORD)); then
            words+=('')
        fi
    done
    stem=${words[-1]%"$word"}

    for ((i = 0; i < ${#words[@]} - 1; i++)); do
        if [[ -n $value ]]; then
            [[ ${words[i - 1]} == --config || ${words[i - 1]} == --control ]] &&
                daemon+=("${words[i - 1]}" "${words[i]}")
            value=
        elif [[ ${words[i]} =~ ^--[a-z-]+$ ]]; then
            value=$(_xcopyctl_value_of "${words[i]}")
        else
            operands+=("${words[i]}")
        fi
    done

    local names
    names=$(grep -Eo '^  [a-z]+( [a-z]+( |$))?' <<<"$help" | sed 's/^ *//; s/ $//')
    for i in 1 2; do
        if [[ -z $command ]] && grep -Fqx -- "${operands[*]:0:i}" <<<"$names"; then
            command=${operands[*]:0:i}
            help=$("$program" "${operands[@]:0:i}" --help)
            operands=("${operands[@]:i}")
        fi
    done

    if [[ -n $value ]]; then
        _xcopyctl_value "$value"
    elif [[ $word == -* ]]; then
        _xcopyctl_offer "$(grep -Eo '^  --[a-z-]+' <<<"$help")"
    elif [[ -z $command ]]; then
        _xcopyctl_offer "$(awk -v first="${operands[*]}" \
            'first == "" { print $1 } $1 == first { print $2 }' <<<"$names" | uniq)"
    else
        read -ra words <<<"${help#*OPTION...]}"
        value=${words[${#operands[@]}]}
        [[ -z $value && ${words[*]} == *...* ]] && value=${words[-1]}
        _xcopyctl_value "${value//[][.]/}"
    fi
    return 0
}

complete -F _xcopyctl xcopyctl
