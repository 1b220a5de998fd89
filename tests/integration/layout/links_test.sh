#!/usr/bin/env bash
# The manual's links lead to files and headings that exist, and some link leads to each page.
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

pages() { find README.md docs -name '*.md' | sort; }

prose() { awk '/^```/ { code = !code; next } !code' "$1"; }

# As GitHub makes them from the headings.
anchors() { prose "$1" | sed -nE '/^#+ /{ s/^#+ //; s/[^[:alnum:] _-]//g; s/ /-/g; s/.*/\L&/p }'; }

# Prints "PAGE FILE ANCHOR" for each relative link below the working folder.
links() {
    local page target anchor
    for page in $(pages); do
        prose "$page" | { grep -oP '\]\(\K(?![a-z]+:)[^)]+' || true; } |
            while IFS='#' read -r target anchor; do
                echo "$page $(realpath -m --relative-to=. "$(dirname "$page")/${target:-${page##*/}}")" \
                    "$anchor"
            done
    done
}

faults() {
    local page file anchor
    links >"$SCRATCH/links"
    while read -r page file anchor; do
        if [[ ! -e $file ]]; then
            echo "$page: no file $file"
        elif [[ $anchor ]] && ! grep -qxF -- "$anchor" <(anchors "$file"); then
            echo "$page: no heading $anchor in $file"
        fi
    done <"$SCRATCH/links"
    for page in $(pages); do
        [[ $page == README.md ]] || grep -qF " $page " "$SCRATCH/links" || echo "no link to $page"
    done
}

faults_are_found() {
    mkdir -p "$SCRATCH/tree/docs"
    cd "$SCRATCH/tree"
    echo '[a](docs/a.md#one-two) [b](docs/a.md#three) [c](c.md) [d](https://example.org)' >README.md
    printf '# One, two\n[self](#one-two) [up](../README.md)\n' >docs/a.md
    echo '# Alone' >docs/b.md
    assert_equal "$(faults)" "README.md: no heading three in docs/a.md
README.md: no file c.md
no link to docs/b.md"
}

every_link_leads_somewhere() {
    cd "$XCOPYD_SOURCE"
    assert_equal "$(faults)" ""
}

pages_that_the_code_names_exist() {
    local page
    cd "$XCOPYD_SOURCE"
    while read -r page; do
        [[ -e $page ]] || fail "no $page, which is named in $(grep -rlF "$page" "${code[@]}")"
    done < <(grep -rohE --exclude=links_test.sh 'docs/[a-z/-]+\.md' "${code[@]}" | sort -u)
}

code=(dev aliases copyengine daemon systemd tests transports)
check "faults are found" faults_are_found
check "every link leads somewhere" every_link_leads_somewhere
check "pages that the code names exist" pages_that_the_code_names_exist
