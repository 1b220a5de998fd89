#!/usr/bin/env bash
# Builds the Debian package from a clone, checks it, and hands it and the result of "meson install"
# to installed.sh in a container that boots systemd. The container's root is a throw-away overlay of
# this machine's, with no network and none of its services. One build serves both ways to install.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
cd "$SCRATCH"

((EUID == 0)) || fail "this test needs root, for systemd-nspawn"

# quietly COMMAND...: shows the output only of one that fails.
quietly() { "$@" >"$SCRATCH/step.log" 2>&1 || fail "$*: $(tail -n 40 "$SCRATCH/step.log")"; }

# The repository is made from the working files, so that changes count before they are committed.
clone() {
    mkdir origin
    tar -C "$XCOPYD_SOURCE" -c --exclude=debian/build --exclude=debian/xcopyd LICENSE README.md \
        meson.build dev aliases copyengine daemon debian docs systemd tests transports | tar -C origin -x
    git -C origin init -q
    git -C origin add .
    git -C origin -c user.name=test -c user.email=test@example.org commit -qm snapshot
    git clone -q "file://$SCRATCH/origin" xcopyd
}

package_builds() {
    clone
    quietly env DEB_BUILD_OPTIONS='noopt noautodbgsym' DEB_CFLAGS_STRIP=-g xcopyd/dev package
    mv xcopyd/build/package/xcopyd_* .
    assert_equal "$(dpkg-deb --field xcopyd_*.deb Version)" "$(xcopyd --version | cut -d' ' -f2)"
}

package_is_clean_under_lintian() {
    assert_status 0 lintian --allow-root --fail-on error,warning xcopyd_*.changes
    assert_equal "$RUN_OUT" ""
}

meson_installs_and_keeps_an_edited_configuration() {
    local build=xcopyd/build/package/xcopyd/debian/build
    local config=staged/usr/local/etc/xcopyd/xcopyd.conf
    quietly meson configure $build --prefix=/usr/local --sysconfdir=etc
    quietly ninja -C $build daemon/xcopyd daemon/xcopyctl
    quietly meson install -C $build --no-rebuild --destdir "$SCRATCH/staged"
    printf '[array lab]\nnetwork = 192.0.2.0/24\n' >>$config
    quietly meson install -C $build --no-rebuild --destdir "$SCRATCH/staged"
    assert_contains "$(<$config)" "[array lab]"
    rm -rf origin xcopyd
}

sandbox_scores_2_5_or_better() {
    dpkg-deb --extract xcopyd_*.deb unpacked
    assert_status 0 systemd-analyze security --offline=true --threshold=25 \
        unpacked/lib/systemd/system/xcopyd.service
    tail -n 1 <<<"$RUN_OUT"
}

make_disks() {
    mkdir -p shared/disks
    mv xcopyd_*.deb shared/xcopyd.deb
    mv staged shared/
    cp "$XCOPYD_SOURCE/tests/integration/service/installed.sh" shared/
    pattern_create "$SCRATCH/shared/disks/source" $((8 * MIB)) 1
    pattern_create "$SCRATCH/shared/disks/prefill" $((9 * MIB)) 2
}

works_once_installed() {
    make_disks
    unshare --mount bash "$XCOPYD_SOURCE/tests/integration/service/container.sh" "$SCRATCH" \
        >console.log 2>&1 || true
    cat shared/output || true
    [[ -e shared/passed ]] || fail "in the container: $(tail -n 30 console.log)"
}

for name in package_builds package_is_clean_under_lintian \
    meson_installs_and_keeps_an_edited_configuration sandbox_scores_2_5_or_better \
    works_once_installed; do
    check "$name" "$name"
done
