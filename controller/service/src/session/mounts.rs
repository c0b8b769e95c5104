//! The requests about overlays.

use std::sync::Arc;

use forkfs_overlay::MOST_LAYERS;
use forkfs_proto::{Reply, Request};

use super::{Outcome, Session, malformed};
use crate::client::channel::Parcel;
use crate::mounts;
use crate::tracker::hooks::Hooks;

impl<H: Hooks> Session<H> {
    pub(super) async fn overlay(&self, request: Request, parcel: &Arc<Parcel>) -> Outcome {
        self.service.operations.allow_mounts(&self.peer)?;
        if !parcel.only_names() {
            return Err(malformed("the descriptors must be O_PATH"));
        }
        let (peer, parcel) = (self.peer.clone(), parcel.clone());
        let serve = move || {
            let (client, done) = (&peer.credentials, |()| Reply::Done);
            match (request, &parcel.descriptors()[..]) {
                (Request::Mount { trial }, [dir, point, layers @ ..])
                    if (1..=MOST_LAYERS).contains(&layers.len()) =>
                {
                    mounts::mount(client, [*dir, *point], layers, trial).map(done)
                }
                (Request::Bind, &[root, point]) => mounts::bind(client, root, point).map(done),
                (Request::Unmount, &[root]) => mounts::unmount(client, root).map(done),
                (Request::InUse, &[dir]) => {
                    mounts::is_in_use(client, dir).map(|in_use| Reply::InUse { in_use })
                }
                _ => Err(malformed("the request has the wrong number of descriptors")),
            }
        };
        self.offload(serve).await?
    }
}
