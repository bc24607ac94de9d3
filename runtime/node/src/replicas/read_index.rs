//! The reads that wait at a leader until it is safe to run them.
//!
//! A leader may have been deposed without knowing, and would then answer from an old state. So it notes the end of
//! its log, has a majority confirm that it still leads, and runs the reads once that much has been applied. All reads
//! that are waiting share one such *read index*.

use std::{collections::VecDeque, mem};

use momonga_consensus::{ReadIndex, ReadIndexState, Replica};
use momonga_model::{
    call::CallerId,
    shard_request::{ShardRequest, ShardRequests},
};

use super::applier::Applier;

#[derive(Default)]
pub struct ReadIndexQueue {
    /// Those that have no read index yet.
    new: Vec<ShardRequests>,
    confirming: VecDeque<(ReadIndex, Vec<ShardRequests>)>,
    /// Of both.
    waiting_bytes: usize,
}

impl ReadIndexQueue {
    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// `bytes` is their weight.
    pub fn push(&mut self, reads: ShardRequests, bytes: usize) {
        self.waiting_bytes += bytes;
        self.new.push(reads);
    }

    /// Returns whether it has asked for one.
    pub fn request_read_index(&mut self, replica: &mut Replica) -> bool {
        let read_index = if self.new.is_empty() { None } else { replica.request_read_index() };
        read_index
            .map(|read_index| self.confirming.push_back((read_index, mem::take(&mut self.new))))
            .is_some()
    }

    /// Hands out the reads that may run now. Those whose read index has been lost will get another.
    pub fn release_confirmed(
        &mut self,
        replica: &Replica,
        applier: &Applier,
        mut release: impl FnMut(CallerId, ShardRequest),
    ) {
        let is_over = |(read_index, _): &mut (ReadIndex, _)| match replica.check_read_index(read_index) {
            ReadIndexState::Pending => false,
            ReadIndexState::Confirmed => applier.has_reached(read_index.position),
            ReadIndexState::Lost => true,
        };
        while let Some((read_index, mut reads)) = self.confirming.pop_front_if(is_over) {
            if replica.check_read_index(&read_index) == ReadIndexState::Lost {
                self.new.append(&mut reads);
                continue;
            }
            for ShardRequests { caller, requests, .. } in reads {
                for request in requests {
                    self.waiting_bytes -= request.operation.weight();
                    release(caller, request);
                }
            }
        }
    }

    /// Takes out those that match, among the reads that have no read index.
    pub fn extract(&mut self, matches: impl Fn(&ShardRequest) -> bool) -> Vec<(CallerId, ShardRequest)> {
        let mut taken = Vec::new();
        for ShardRequests { caller, requests, .. } in &mut self.new {
            taken.extend(
                requests.extract_if(.., |request| matches(request)).map(|request| (*caller, request)),
            );
        }
        self.new.retain(|reads| !reads.requests.is_empty());
        self.waiting_bytes -= taken.iter().map(|(_, request)| request.operation.weight()).sum::<usize>();
        taken
    }

    /// Stops waiting for any confirmation.
    pub fn abandon_read_indexes(&mut self) {
        self.new.extend(self.confirming.drain(..).flat_map(|(_, reads)| reads));
    }

    /// Returns the reads that have no read index, and now cannot get one.
    pub fn stop_leading(&mut self) -> impl Iterator<Item = ShardRequests> {
        self.waiting_bytes -= self.new.iter().map(ShardRequests::weight).sum::<usize>();
        self.new.drain(..)
    }
}
