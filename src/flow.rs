//! What a callback answers when it may end the walk or the job that calls it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    GoOn,
    Stop,
}

impl Flow {
    #[expect(clippy::fn_params_excessive_bools, reason = "the name says what the condition means")]
    pub fn go_on_if(condition: bool) -> Self {
        if condition { Self::GoOn } else { Self::Stop }
    }
}
