//! The table of open files, numbered from 1.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom, Write};

use crate::File;
use crate::cli::failure::{About, Failure, Outcome, print};
use crate::cli::offline::show::Output;
use crate::transfer::CHUNK_BYTES;

#[derive(Default)]
pub(super) struct OpenFiles(BTreeMap<usize, File>);

fn name(number: usize) -> String {
    format!("file {number}")
}

impl OpenFiles {
    pub fn add(&mut self, file: File) -> usize {
        let number = 1 + self.0.keys().zip(1..).take_while(|(used, next)| *used == next).count();
        self.0.insert(number, file);
        number
    }

    fn get(&mut self, number: usize) -> Outcome<&mut File> {
        let not_open = || Failure::about(name(number), "it is not open; open one with `op NAME`");
        self.0.get_mut(&number).ok_or_else(not_open)
    }

    pub fn close_all(&mut self) {
        self.0.clear();
    }

    pub fn close(&mut self, number: usize) -> Outcome<()> {
        self.get(number)?;
        self.0.remove(&number);
        print(format_args!("{number} closed"))
    }

    pub fn seek(&mut self, number: usize, position: u64) -> Outcome<()> {
        self.get(number)?.seek(SeekFrom::Start(position)).about(name(number))?;
        print(format_args!("position is {position}"))
    }

    pub fn read(&mut self, number: usize, count: u64) -> Outcome<()> {
        let mut input = self.get(number)?.take(count);
        let mut chunk = vec![0; count.min(CHUNK_BYTES as u64) as usize];
        Output::with(|output| {
            while let len @ 1.. = input.read(&mut chunk).about(name(number))? {
                output.name(&chunk[..len])?;
            }
            output.line("")
        })
    }

    pub fn write(&mut self, number: usize, character: char, count: u64) -> Outcome<()> {
        let (file, mut written) = (self.get(number)?, 0);
        let total = count.saturating_mul(character.len_utf8() as u64);
        let chunk = character.to_string().repeat(count.min(CHUNK_BYTES as u64) as usize);
        while written < total {
            let rest = &chunk.as_bytes()[(written % character.len_utf8() as u64) as usize..];
            let part = &rest[..(total - written).min(rest.len() as u64) as usize];
            written += file.write(part).map_err(|error| {
                let error = crate::Error::from(error);
                Failure::about(name(number), format_args!("{error}, after {written} bytes"))
            })? as u64;
        }
        print(format_args!("{written} bytes written"))
    }
}
