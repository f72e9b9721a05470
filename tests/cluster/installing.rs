//! dexrun as a user gets it: from the .deb, and from a git URL.

use std::path::Path;
use std::process::Command;

use crate::job::Launch;
use crate::lab::{Lab, succeed};
use crate::stage::Stage;

crate::tests![the_deb_installs_a_working_dexrun, make_install_fills_a_staging_folder];

pub const SLOW_TESTS: &[crate::Test] = &[("cargo_installs_it_from_a_git_url", cargo_installs_it_from_a_git_url)];

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn expect_native_kmeans(stage: &Stage, dexrun: &str, launch: impl Fn(&[&str]) -> Launch) {
    let words = [dexrun, "-n", "3", &stage.path("kmeans"), "--points", "20000"];
    assert_eq!(launch(&words).run().expect_success().text(), launch(&words[3..]).run().expect_success().text());
}

fn the_deb_installs_a_working_dexrun(stage: &Stage) {
    let deb = succeed(&mut Command::new(checkout().join("scripts/packaging/build-deb")));
    let lab = Lab::new(stage, 1);
    // What dpkg writes stays in the host's own mounts.
    let script = format!(
        "for folder in usr var; do
            mkdir /run/$folder /run/$folder.work
            mount -t overlay -o lowerdir=/$folder,upperdir=/run/$folder,workdir=/run/$folder.work overlay /$folder
        done
        dpkg --no-triggers --path-include='*' --install '{}' >&2
        mount -t tmpfs hidden '{}'",
        deb.trim_end(),
        checkout().display()
    );
    lab.shell("a", &script);
    expect_native_kmeans(stage, "/usr/bin/dexrun", |words| lab.native(words));
    for file in ["man/man1/dexrun.1.gz", "zsh/vendor-completions/_dexrun", "fish/vendor_completions.d/dexrun.fish"] {
        lab.shell("a", &format!("zgrep -q hostfile /usr/share/{file}"));
    }
    for command in ["dexbench", "dextrace"] {
        lab.shell("a", &format!("{command} --version; zgrep -q OPTIONS /usr/share/man/man1/{command}.1.gz"));
    }
    let complete = ". /usr/share/bash-completion/completions/dexrun; COMP_WORDS=(dexrun --hostf); COMP_CWORD=1
        _dexrun dexrun --hostf dexrun; echo $COMPREPLY";
    assert_eq!(lab.native(&["bash", "-c", complete]).run().expect_success().text(), "--hostfile\n");
    lab.native(&["cc", "-fsyntax-only", "-include", "dex.h", "-xc", "/dev/null"]).run().expect_success();
}

fn make_install_fills_a_staging_folder(stage: &Stage) {
    let root = stage.path("a staging folder");
    let variables = [format!("DESTDIR={root}"), "PREFIX=/opt/dex".into()];
    succeed(Command::new("make").args(["--assume-old=build", "install"]).args(variables).current_dir(checkout()));
    expect_native_kmeans(stage, &format!("{root}/opt/dex/bin/dexrun"), |words| stage.native(words));
    for file in ["bin/dextrace", "include/dex.h", "share/man/man1/dexrun.1.gz", "share/zsh/site-functions/_dexrun"] {
        assert!(Path::new(&format!("{root}/opt/dex/{file}")).is_file(), "{file}");
    }
}

/// It builds what has been committed, from scratch.
fn cargo_installs_it_from_a_git_url(stage: &Stage) {
    let (root, url) = (stage.path("installed"), format!("file://{}", checkout().display()));
    succeed(
        Command::new("cargo").args(["install", "--locked", "--root", &root, "--git", &url, "dexrun"]).current_dir("/"),
    );
    expect_native_kmeans(stage, &format!("{root}/bin/dexrun"), |words| stage.native(words));
}
