//! `satchel shell`: the commands that need no mount, a working directory and a table of open files.

mod commands;
mod completion;
mod files;
mod input;
mod medium;
mod session;

use std::cell::RefCell;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::rc::Rc;

use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{CompletionType, Config, Editor};

use self::completion::Completion;
use self::medium::Medium;
use self::session::Session;
use crate::cli::failure::{About, Failure, Outcome};
use crate::cli::target::open_or_salvage;
use crate::cli::text;
use crate::store::Access;

/// Work in an image, or in a volume in memory, by typed or piped commands
///
/// `help` lists the commands. An error prints one line and goes on; a piped script then ends with
/// status 1.
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// An image to work on in place [default: an empty volume in memory]
    image: Option<PathBuf>,
    /// Only read the image, which other readers can then share
    #[arg(long, short, requires = "image")]
    read_only: bool,
}

impl Args {
    pub(super) fn run(self) -> Outcome<()> {
        let access = if self.read_only { Access::Read } else { Access::Write };
        let session = Rc::new(RefCell::new(Session::new(match &self.image {
            Some(path) => open_or_salvage(path, access, Medium::open)?,
            None => Medium::blank().about("memory")?,
        })));
        let outcome = match io::stdin().is_terminal() {
            true => converse(&session),
            false => follow_script(&mut session.borrow_mut()),
        };
        session.borrow_mut().close().and(outcome)
    }
}

fn follow_script(session: &mut Session) -> Outcome<()> {
    let mut has_failed = false;
    for (number, line) in (1..).zip(input::script_lines().about("standard input")?) {
        match session.execute(&line.about("standard input")?) {
            // Only a closed pipe has no message.
            Err(failure) if failure.to_string().is_empty() => break,
            Err(failure) => {
                Failure::new(format_args!("line {number}: {failure}")).report();
                has_failed = true;
            }
            Ok(()) if session.has_ended => break,
            Ok(()) => {}
        }
    }
    if has_failed { Err(Failure::new("")) } else { Ok(()) }
}

fn converse(session: &Rc<RefCell<Session>>) -> Outcome<()> {
    let terminal_failure = |error: ReadlineError| Failure::about("the terminal", error);
    let config = Config::builder().auto_add_history(true).completion_type(CompletionType::List);
    let mut editor: Editor<Completion, DefaultHistory> =
        Editor::with_config(config.build()).map_err(terminal_failure)?;
    let history = history_file();
    if let Some(history) = &history {
        let _ = editor.load_history(history);
    }
    eprintln!("Type `help` for the commands, and `exit` or Ctrl-D to leave.");
    editor.set_helper(Some(Completion(session.clone())));
    let mut outcome = Ok(());
    while outcome.is_ok() && !session.borrow().has_ended {
        let prompt = format!("satchel:{}> ", text::escape_path(&session.borrow().working_dir));
        match editor.readline(&prompt) {
            // What is pasted can have many lines.
            Ok(lines) => lines.lines().for_each(|line| {
                if let Err(failure) = session.borrow_mut().execute(line.as_bytes()) {
                    failure.report();
                }
            }),
            Err(ReadlineError::Interrupted) => {}
            Err(ReadlineError::Eof) => break,
            Err(error) => outcome = Err(terminal_failure(error)),
        }
    }
    if let Some(history) = &history {
        let _ = history.parent().map(std::fs::create_dir_all);
        let _ = editor.append_history(history);
    }
    outcome
}

fn history_file() -> Option<PathBuf> {
    let dir = |name| std::env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    let state = dir("XDG_STATE_HOME").or_else(|| Some(dir("HOME")?.join(".local/state")))?;
    Some(state.join("satchel/history"))
}
