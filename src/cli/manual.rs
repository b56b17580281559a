//! Man pages and shell completions, made from the clap definitions.
//! A test keeps the pages in man/ equal to what this module writes.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::args::{Cli, EXAMPLES_HEADING, EXIT_STATUS_HEADING};

/// Writes a section 1 page for every command and subcommand.
pub fn write_pages(dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    for (name, page) in pages()? {
        fs::write(dir.join(name), page)?;
    }
    Ok(())
}

/// Writes the completion script for a shell.
pub fn completions(shell: Shell, out: &mut dyn Write) -> io::Result<()> {
    // clap_complete panics when a write fails, so it never sees the real output.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "shardfs", &mut script);
    out.write_all(&script)
}

/// Each page's file name and text.
fn pages() -> io::Result<Vec<(String, String)>> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let mut pages = Vec::new();
    let mut pending = vec![(&root, None)];
    while let Some((command, parent)) = pending.pop() {
        let name = command.get_display_name().unwrap_or(command.get_name());
        pages.push((format!("{name}.1"), page(command, name, parent)?));
        for sub in command.get_subcommands().filter(|sub| !sub.is_hide_set()) {
            pending.push((sub, Some(name)));
        }
    }
    Ok(pages)
}

fn page(command: &Command, name: &str, parent: Option<&str>) -> io::Result<String> {
    // clap_mangen's own synopsis leaves out the values of flags; the usage line of --help reads better.
    let usage = command.clone().render_usage().to_string().replacen("Usage: ", "", 1);
    let man = Man::new(command.clone().override_usage(usage));
    let mut body = Vec::new();
    man.render_name_section(&mut body)?;
    man.render_synopsis_section(&mut body)?;
    man.render_description_section(&mut body)?;
    man.render_options_section(&mut body)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut body)?;
    }
    closing_sections(command, parent).to_writer(&mut body)?;

    // Every section comes with the same preamble, which a page needs once.
    let preamble = Roff::new().render();
    let body = String::from_utf8_lossy(&body).replace(&preamble, "");
    let title = name.to_uppercase();
    let version = env!("CARGO_PKG_VERSION");
    Ok(format!(
        ".\\\" Generated from src/cli/args by `make man`.\n{preamble}\
         .TH {title} 1 \"\" \"shardfs {version}\" \"shardfs manual\"\n.nh\n.ad l\n{body}"
    ))
}

/// EXAMPLES and EXIT STATUS, from the end of the command's long help, and SEE ALSO.
fn closing_sections(command: &Command, parent: Option<&str>) -> Roff {
    let epilogue = command
        .get_after_long_help()
        .map(ToString::to_string)
        .unwrap_or_default();
    let (examples, codes) = epilogue.split_once(EXIT_STATUS_HEADING).unwrap_or_default();
    let mut roff = Roff::new();
    add_examples(&mut roff, examples);
    add_exit_status(&mut roff, codes);
    add_see_also(&mut roff, parent);
    roff
}

fn add_examples(roff: &mut Roff, examples: &str) {
    roff.control("SH", ["EXAMPLES"]);
    for example in examples.trim_start_matches(EXAMPLES_HEADING).split("\n\n") {
        let mut lines = example.lines().map(str::trim);
        roff.control("PP", []).text([roman(lines.next().unwrap_or_default())]);
        roff.control("RS", ["2"]).control("nf", []);
        for line in lines {
            roff.text([bold(line.trim_start_matches("$ "))]);
        }
        roff.control("fi", []).control("RE", []);
    }
}

fn add_exit_status(roff: &mut Roff, codes: &str) {
    roff.control("SH", ["EXIT STATUS"]);
    for line in codes.lines().filter(|line| !line.is_empty()) {
        if let Some((code, meaning)) = line.strip_prefix("  ").and_then(|row| row.split_once(' ')) {
            roff.control("TP", []).text([bold(code)]).text([roman(meaning.trim())]);
        } else {
            roff.control("PP", []).text([roman(line)]);
        }
    }
}

fn add_see_also(roff: &mut Roff, parent: Option<&str>) {
    let others = parent.map(|parent| format!("{parent}(1), ")).unwrap_or_default();
    roff.control("SH", ["SEE ALSO"])
        .text([roman(others + "pool.toml(5), mount.fuse.shardfs(8), fsck.shardfs(8)")]);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_committed_pages_match_the_definitions() {
        let committed: BTreeMap<_, _> = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("man"))
            .unwrap()
            .map(|entry| entry.unwrap())
            .map(|entry| {
                (
                    entry.file_name().into_string().unwrap(),
                    fs::read_to_string(entry.path()).unwrap(),
                )
            })
            .filter(|(name, _)| name.ends_with(".1"))
            .collect();
        let generated: BTreeMap<_, _> = pages().unwrap().into_iter().collect();
        for name in committed.keys().chain(generated.keys()) {
            assert!(
                committed.get(name) == generated.get(name),
                "man/{name} is out of date: run `make man`"
            );
        }
    }

    #[test]
    fn every_page_has_examples_and_exit_codes() {
        for (name, page) in pages().unwrap() {
            let (examples, codes) = page
                .split_once(".SH EXAMPLES")
                .unwrap()
                .1
                .split_once("EXIT STATUS")
                .unwrap();
            assert!(
                examples.contains("\\fBshardfs ") && codes.contains("usage error"),
                "{name}"
            );
        }
    }

    #[test]
    fn completions_cover_the_flags_and_report_a_failed_write() {
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            let mut script = Vec::new();
            completions(shell, &mut script).unwrap();
            assert!(String::from_utf8(script).unwrap().contains("discard-lost"));
            assert!(completions(shell, &mut [0u8; 8].as_mut_slice()).is_err());
        }
    }
}
