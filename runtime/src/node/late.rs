//! Message handlers are registered before a node connects, and so before what they use exists.

use std::ops::Deref;
use std::sync::OnceLock;

/// A reference to something that is made later, and then lasts as long as the process.
pub struct Late<T: 'static>(&'static OnceLock<T>);

impl<T> Late<T> {
    pub fn unset() -> Self {
        Self(Box::leak(Box::default()))
    }

    pub fn set(self, value: T) -> &'static T {
        self.0.get_or_init(|| value)
    }

    pub fn get(self) -> Option<&'static T> {
        self.0.get()
    }

    pub fn expect(self) -> &'static T {
        self.get().expect("no message that needs it is sent before it is made")
    }
}

impl<T> Deref for Late<T> {
    type Target = T;
    fn deref(&self) -> &T {
        self.expect()
    }
}

impl<T> Clone for Late<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Late<T> {}
