use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::CommandLine;
use crate::cli::failure::{About, Outcome};

/// Write the man pages and the shell completions, for packaging
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// A `share` directory
    dir: PathBuf,
}

impl Args {
    pub(super) fn run(self) -> Outcome<()> {
        generate(&self.dir).about(&self.dir)
    }
}

fn generate(share: &Path) -> io::Result<()> {
    let make_dir = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(CommandLine::command(), make_dir("man/man1")?)?;

    // The generators offer hidden commands too.
    let all = CommandLine::command();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let mut command =
        clap::Command::new("satchel").version(env!("CARGO_PKG_VERSION")).subcommands(shown);
    for (shell, dir, name) in [
        (Shell::Bash, "bash-completion/completions", "satchel"),
        (Shell::Zsh, "zsh/site-functions", "_satchel"),
        (Shell::Fish, "fish/vendor_completions.d", "satchel.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "satchel", &mut script);
        fs::write(make_dir(dir)?.join(name), script)?;
    }
    Ok(())
}
