//! The `passphrase` command. The new passphrase is stretched here, so it never reaches a daemon.

use std::path::Path;

use super::args::PassphraseArgs;
use super::print::{self, Style};
use super::{progress, target};
use crate::admin::open::home::Home;
use crate::admin::open::secret;
use crate::admin::request::Request;
use crate::error::Result;
use crate::keys::Mask;
use crate::mount::control::{Call, Client};

pub fn change(args: &PassphraseArgs, passphrase_file: Option<&Path>) -> Result<u8> {
    let (pool_dir, _) = target::whole_pool_of(&args.target)?;
    let request = || -> Result<Request> {
        let new = secret::new_passphrase(args.new_passphrase_file.as_deref())?;
        Ok(Request::Passphrase(Mask::new(&new)?))
    };
    let reply = if Client::call(&pool_dir, &Call::CheckServing)?.is_some() {
        // A daemon has the key, and needs no old passphrase. One that is given must be right all the same.
        if passphrase_file.is_some() {
            Home::read(&pool_dir, passphrase_file)?.check_passphrase()?;
        }
        target::ask(&pool_dir, &request()?, passphrase_file)?
    } else {
        // The old one is asked for first.
        let home = Home::read(&pool_dir, passphrase_file)?;
        let request = request()?;
        progress::shown(|listener| target::here(&home, &request, listener))?
    };
    print::reply(&reply, Style::Text)
}
