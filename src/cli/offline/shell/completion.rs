//! What the Tab key offers: commands, and paths in the volume or on the host.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;

use rustyline::completion::{Completer, Pair};

use super::commands::{self, expand, is_host_path};
use super::input::words;
use super::session::Session;
use crate::cli::offline::place::path_from;
use crate::cli::text;

pub(super) struct Completion(pub Rc<RefCell<Session>>);

impl Completion {
    /// The names in a directory that can be typed, each with whether it leads to a directory.
    fn entries(&self, dir: &Path, is_on_host: bool, prefix: &str) -> Vec<(String, bool)> {
        let session = self.0.borrow();
        let place = session.place();
        let names: Vec<_> = match is_on_host {
            true => dir.read_dir().into_iter().flatten().flatten().map(|e| e.file_name()).collect(),
            false => {
                let entries = place.image.read_dir(place.absolute(dir));
                entries.into_iter().flatten().map(|entry| entry.name).collect()
            }
        };
        let is_dir = |name: &str| match is_on_host {
            true => dir.join(name).is_dir(),
            false => place.is_dir(&dir.join(name)),
        };
        let typable = names.into_iter().filter_map(|name| name.into_string().ok());
        typable
            .filter(|name| name.starts_with(prefix) && text::one_line(name) == *name)
            .map(|name| (name.clone(), is_dir(&name)))
            .collect()
    }
}

fn quote(text: &str) -> String {
    let escape = |c: char| " '\"\\#".contains(c).then_some('\\').into_iter().chain([c]);
    text.chars().flat_map(escape).collect()
}

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let line = &line.as_bytes()[..cursor];
        let words = words(line);
        let current = words.last().filter(|word| word.span.end == cursor);
        let index = words.len() - usize::from(current.is_some());
        let typed = String::from_utf8_lossy(current.map_or(&[], |word| &word.text));
        let (typed_dir, prefix) = typed.split_at(typed.rfind('/').map_or(0, |slash| slash + 1));
        let mut found = if index == 0 || words[0].text == b"help" {
            let names = commands::names().into_iter();
            names.filter(|name| name.starts_with(&*typed)).map(|name| (name, false)).collect()
        } else {
            let dir = if typed_dir.is_empty() {
                b".".to_vec()
            } else {
                let mut path = expand(line, &words, index);
                path.truncate(path.len() - prefix.len());
                path
            };
            self.entries(path_from(&dir), is_host_path(&words, index), prefix)
        };
        found.sort_unstable();
        let pairs = found.into_iter().map(|(name, is_dir)| {
            let end = if is_dir { "/" } else { " " };
            Pair { replacement: quote(&format!("{typed_dir}{name}")) + end, display: name + end }
        });
        Ok((current.map_or(cursor, |word| word.span.start), pairs.collect()))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Completion {}

impl rustyline::validate::Validator for Completion {}

impl rustyline::Helper for Completion {}
