# shellcheck shell=bash
# Uses the crates from outside the workspace. It needs scripts/servers.sh.

crates=(thorn-core thorn-macros thorn-diesel thorn-server)

# The commits of the earlier releases.
# shellcheck disable=SC2034
releases=(28a4214)

# Makes the folder a checkout of a release.
extract_release() {
    local release=$1 tree=$2
    git cat-file -e "$release^{commit}" 2>/dev/null || fail "this clone lacks the release $release; run: git fetch --unshallow"
    rm -rf "$tree"
    mkdir -p "$tree"
    git archive "$release" | tar --extract --directory "$tree"
}

step() { echo "== $*" >&2; }

# Packages the crates as they are now, and unpacks each under its name in the given folder.
# Prints the lines for `[patch.crates-io]` that put them in the place of published ones.
unpack_crates() {
    local folder=$1 version crate
    version=$(crates_version)
    cargo package --quiet --locked --allow-dirty --no-verify --target-dir target "${crates[@]/#/--package=}"
    for crate in "${crates[@]}"; do
        rm -rf "${folder:?}/$crate"
        mkdir "$folder/$crate"
        # A package's files all have one old date, by which Cargo would not see that they changed.
        tar --extract --touch --strip-components 1 --file "target/package/$crate-$version.crate" --directory "$folder/$crate"
        echo "$crate = { path = \"$folder/$crate\" }"
    done
}

crates_version() { cargo pkgid thorn-diesel | sed 's/.*[#@]//'; }

# Builds an outside program with the given dependency and patches, and checks with the given `thorn`
# command what it delivers. It builds in CARGO_TARGET_DIR.
main_job() (
    program=$1 thorn=$2 dependency=$3 patches=${4:-}
    job=$(mktemp -d)
    trap 'rm -rf "$job"' EXIT
    cp -r "$program/." Cargo.lock "$job/"
    cd "$job" || exit
    cat >Cargo.toml <<TOML
[package]
name = "outside"
edition = "2024"

[dependencies]
diesel = { version = "2.4", default-features = false, features = ["std", "sqlite"] }
tokio = { version = "1", features = ["macros", "rt"] }
$dependency

[patch.crates-io]
$patches
TOML
    cargo build --quiet
    DATABASE_URL=job.db check_deliveries "$thorn" "$CARGO_TARGET_DIR/debug/outside"
)

# Runs a program on the database in DATABASE_URL, and checks with the given `thorn` command that it
# delivers an article's two webhooks. It leaves its logs in the current folder.
check_deliveries() (
    thorn=$1 program=$2
    listener=
    trap 'kill $listener 2>/dev/null || true' EXIT
    port=$(free_port)
    timeout 120 "$thorn" listen --listen "127.0.0.1:$port" --secret s3cret --count 2 >received 2>listener.log &
    listener=$!
    home=$PWD/listener await port_answers "$port"
    export THORN_ALLOW_NETWORKS=127.0.0.0/8
    "$thorn" migrate >/dev/null
    "$thorn" subscribe 'article.*' "http://127.0.0.1:$port/" --secret s3cret >/dev/null
    "$program"
    wait "$listener"
    [[ $(grep 'signature valid' received | cut -d ' ' -f 1 | xargs) == "article.created article.published" ]] ||
        fail "$program delivered: $(cat received)"
)
