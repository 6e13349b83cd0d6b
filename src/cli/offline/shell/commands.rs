//! The shell's language.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use super::input::{Word, words};
use crate::cli::failure::{Failure, Outcome, print};
use crate::cli::offline::{cat, get, ls, map, mkdir, mv, put, rm, stat};

#[derive(Parser)]
#[command(multicall = true, disable_help_subcommand = true)]
pub(super) enum Command {
    /// Change the working directory; ~ is the root
    Cd { path: Option<PathBuf> },
    /// Print the working directory
    Pwd,
    /// List a directory
    Ls(ls::Args),
    /// Print files
    Cat(cat::Args),
    /// Show a file's attributes
    Stat(stat::Args),
    /// Copy from the host
    Put(put::Args),
    /// Copy to the host
    Get(get::Args),
    /// Make directories
    #[command(visible_alias = "md")]
    Mkdir(mkdir::Args),
    /// Remove empty directories
    Rmdir {
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Remove files or trees
    Rm(rm::Args),
    /// Rename or move
    Mv(mv::Args),
    /// Copy a file or tree, with its attributes
    Cp {
        /// Copy a directory, and symlinks as they are
        #[arg(short, short_aliases = ['R', 'a'])]
        recursive: bool,
        from: PathBuf,
        to: PathBuf,
    },
    /// Make empty files, or set their times to now
    Touch {
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Draw the layout, or list a file's extents
    Map(map::Args),
    /// Make a new, empty file
    #[command(visible_alias = "cr")]
    Create { name: PathBuf },
    /// Remove a file
    #[command(visible_alias = "de")]
    Destroy { name: PathBuf },
    /// Open a file, under the lowest free number
    #[command(visible_alias = "op")]
    Open { name: PathBuf },
    /// Close an open file
    #[command(visible_alias = "cl")]
    Close { n: usize },
    /// Print up to COUNT bytes of an open file
    #[command(visible_alias = "rd", allow_negative_numbers = true)]
    Read { n: usize, count: u64 },
    /// Write CHAR to an open file COUNT times
    #[command(visible_alias = "wr", allow_negative_numbers = true)]
    Write { n: usize, char: char, count: u64 },
    /// Set the position of an open file
    #[command(visible_alias = "sk", allow_negative_numbers = true)]
    Seek { n: usize, position: u64 },
    /// List a directory on one line
    #[command(visible_alias = "dr", alias = "dir")]
    Directory { path: Option<PathBuf> },
    /// Start on an empty volume in memory, or on a copy of FILE
    #[command(visible_alias = "in")]
    Init { file: Option<PathBuf> },
    /// Close all files, and save the volume as an image
    #[command(visible_alias = "sv")]
    Save { file: PathBuf },
    /// List the commands, or explain one
    #[command(alias = "?")]
    Help { command: Option<String> },
    /// Leave the shell
    #[command(visible_alias = "quit")]
    Exit,
}

/// Whether the word at `index` of a command is a path on the host.
pub(super) fn is_host_path(words: &[Word], index: usize) -> bool {
    let before = |word: usize| words.get(word).map_or(&[][..], |word| &word.text);
    match &before(0).to_ascii_lowercase()[..] {
        b"in" | b"init" | b"sv" | b"save" => true,
        b"put" => index == 1,
        b"get" => index == 2,
        _ => index > 0 && before(index - 1) == b"--svg",
    }
}

/// An unquoted `~` is the root of the volume, or the home directory in a path on the host.
pub(super) fn expand(line: &[u8], words: &[Word], index: usize) -> Vec<u8> {
    let Word { span, text, .. } = &words[index];
    if line[span.start] != b'~' || !matches!(text[..], [b'~'] | [b'~', b'/', ..]) {
        return text.clone();
    }
    let home = std::env::home_dir().filter(|_| is_host_path(words, index)).unwrap_or_default();
    let rest = if text.len() > 1 { &text[1..] } else { b"/" };
    [&home.into_os_string().into_vec(), rest].concat()
}

/// `None` for a line with nothing to do.
pub(super) fn parse(line: &[u8]) -> Outcome<Option<Command>> {
    let words = words(line);
    let Some(first) = words.first() else { return Ok(None) };
    let name = String::from_utf8_lossy(&first.text).to_lowercase();
    let mut arguments = Vec::new();
    for (index, word) in words.iter().enumerate() {
        let is_char_to_write = index == 2 && matches!(&name[..], "wr" | "write");
        if line[word.span.start] == b'#' && !is_char_to_write {
            break;
        } else if word.lacks_closing_quote {
            return Err(Failure::new("a quote is not closed; write \\' or \\\" for the character"));
        }
        let text = if is_char_to_write { word.text.clone() } else { expand(line, &words, index) };
        arguments.push(OsString::from_vec(text));
    }
    let Some(given_name) = arguments.first_mut() else { return Ok(None) };
    let usage = usage(&mut find(&name)?);
    *given_name = name.clone().into();
    match Command::try_parse_from(arguments) {
        Ok(command) => Ok(Some(command)),
        Err(error) if error.kind() == ErrorKind::DisplayHelp => {
            Ok(Some(Command::Help { command: Some(name) }))
        }
        Err(error) => {
            let text = error.to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
            Err(Failure::about(name, format_args!("{cause}; usage: {usage}")))
        }
    }
}

fn find(name: &str) -> Outcome<clap::Command> {
    let unknown = || Failure::about(name, "no such command; `help` lists them");
    Command::command().find_subcommand(name).cloned().ok_or_else(unknown)
}

fn usage(command: &mut clap::Command) -> String {
    command.render_usage().to_string().trim_start_matches("Usage: ").replace(['<', '>'], "")
}

pub(super) fn names() -> Vec<String> {
    let all = Command::command();
    let names = all.get_subcommands().flat_map(|command| command.get_name_and_visible_aliases());
    names.map(str::to_owned).collect()
}

pub(super) fn help(topic: Option<&str>) -> Outcome<()> {
    if let Some(name) = topic {
        return print(find(name)?.render_long_help().to_string().trim_end());
    }
    Command::command().get_subcommands_mut().try_for_each(|command| {
        let aliases: String =
            command.get_visible_aliases().map(|name| format!("{name}, ")).collect();
        let form = aliases + &usage(command).replace(" [OPTIONS]", "");
        print(format_args!("{form:<26} {}", command.get_about().unwrap_or_default()))
    })
}
