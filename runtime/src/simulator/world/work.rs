//! The slow work that a server does beside its node: the disk, the executor and the effect workers.

use std::{panic, panic::AssertUnwindSafe, task, task::Poll, time::Duration};

use momonga_base::Format;
use momonga_consensus::Entry;
use momonga_executor::{ExecutorTask, Work};
use momonga_model::{EffectError, sync::lock};
use momonga_node::{DiskTag, EffectAttempt, Event, JobFailure, TICK};
use momonga_store::JobError;

use crate::simulator::{
    formats,
    machine::DiskWork,
    world::{World, WorldEvent},
};

const MEAN_EXECUTION: Duration = Duration::from_micros(200);

impl World {
    pub(super) fn queue_disk_work(&mut self, index: usize, work: DiskWork) {
        let machine = &mut self.machines[index];
        let is_later = match &work {
            DiskWork::Operation(_, operation) => formats::is_later_write(operation),
            DiskWork::Job(..) => true,
        };
        if machine.folder() == Format::FIRST && is_later {
            self.observer.fail(format!("{} writes a file of format 2 before its upgrade", machine.id));
        }
        let (queue, slowness) =
            (usize::from(!matches!(work, DiskWork::Operation(DiskTag::Commit, _))), machine.disk_slowness);
        let waiting = &mut machine.process.as_mut().unwrap().disk_queues[queue];
        waiting.push_back(work);
        if waiting.len() == 1 {
            self.schedule_slowly(self.mean_sync, slowness, index, WorldEvent::DiskDone(queue));
        }
    }

    pub(super) fn finish_disk_work(&mut self, index: usize, queue: usize) {
        let machine = &mut self.machines[index];
        let work = machine.process.as_mut().unwrap().disk_queues[queue].pop_front().unwrap();
        let has_room = machine.has_room_for(self.now, &work, self.storage.store.step_bytes);
        let is_dispensable =
            matches!(work, DiskWork::Operation(DiskTag::Migration(..), _) | DiskWork::Job(..));
        let waiting = &mut machine.process.as_mut().unwrap().disk_queues[queue];
        if self.now < machine.disk_stalled_until || !has_room && !is_dispensable {
            waiting.push_front(work);
            let until =
                if has_room { machine.disk_stalled_until.min(self.now + TICK) } else { self.now + TICK };
            return self.schedule(until, index, WorldEvent::DiskDone(queue));
        }
        if work.writes() && std::mem::take(&mut machine.disk_fails) {
            return self.fail_write(index, queue, work);
        }
        let (more, slowness) = (!waiting.is_empty(), machine.disk_slowness);
        let done = match work {
            DiskWork::Operation(tag, _) if !has_room => Ok(Event::DiskFull(tag)),
            DiskWork::Job(tag, _) if !has_room => Ok(Event::JobDone(tag, Err(JobFailure::DiskFull))),
            DiskWork::Operation(tag, operation) => {
                if matches!(tag, DiskTag::Commit) && formats::is_later_write(&operation) {
                    machine.durable_format = Format::SECOND;
                }
                let bytes = operation
                    .perform(&mut machine.disk)
                    .map_err(|cause| format!("{}: {cause}", operation.file()));
                bytes.map(|bytes| Event::DiskDone { tag, bytes })
            }
            DiskWork::Job(tag, job) => match job.perform(&mut machine.disk) {
                Ok(result) => Ok(Event::JobDone(tag, Ok(result))),
                Err(JobError::Damaged(damage)) => Ok(Event::JobDone(tag, Err(JobFailure::Damaged(damage)))),
                Err(JobError::Write(cause)) => Err(format!("a file of the store: {cause}")),
            },
        };
        match done {
            Ok(event) => self.enqueue(index, event),
            Err(failure) => self.observer.fail(format!("{} failed on {failure}", machine.id)),
        }
        if more {
            self.schedule_slowly(self.mean_sync, slowness, index, WorldEvent::DiskDone(queue));
        }
    }

    /// Part-way, or at its sync, which leaves what was written in the cache.
    fn fail_write(&mut self, index: usize, queue: usize, work: DiskWork) {
        let (_span, machine) = (self.span(index), &mut self.machines[index]);
        if self.rng.bool() {
            // What waits behind it must not be taken for the work under way.
            machine.process.as_mut().unwrap().disk_queues[queue].clear();
            machine.disk.with_failing_sync(|disk| work.attempt(disk));
            self.observer.mark("a sync failed and kept its pages");
        } else {
            machine.process.as_mut().unwrap().disk_queues[queue].push_front(work);
        }
        self.handle_stop(index, &std::io::Error::other("the disk fails").into());
    }

    pub(super) fn queue_executor_work(&mut self, index: usize, task: ExecutorTask) {
        let machine = &mut self.machines[index];
        self.observer.see_executor_task(machine.id, machine.folder(), &task);
        let (tasks, slowness) = (&mut machine.process.as_mut().unwrap().tasks, machine.actor_slowness);
        tasks.push_back(task);
        if tasks.len() == 1 {
            self.schedule_slowly(MEAN_EXECUTION, slowness, index, WorldEvent::ExecutorDone);
        }
    }

    /// Runs the waiting tasks, up to one that keeps the actors busy for a while.
    pub(super) fn finish_executor_work(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        let process = machine.process.as_mut().unwrap();
        let (mut finished, mut bytes) = (Vec::new(), 0);
        std::mem::swap(&mut machine.disk, &mut lock(&process.executor_disk));
        while bytes * self.nanos_per_applied_byte == 0
            && self.now >= process.busy_until
            && let Some(task) = process.tasks.pop_front()
        {
            if let Work::Apply { entries, .. } = &task.work {
                bytes = entries
                    .iter()
                    .map(|entry| if let Entry::Data(data) = entry { data.len() as u64 } else { 0 })
                    .sum();
            }
            finished.extend(process.executor.run(task));
        }
        std::mem::swap(&mut machine.disk, &mut lock(&process.executor_disk));
        process.outcome_file.record(&mut machine.disk, &mut Vec::from_iter(&mut finished));
        process.busy_until =
            process.busy_until.max(self.now + Duration::from_nanos(bytes * self.nanos_per_applied_byte));
        let (done, more) = (process.busy_until, !process.tasks.is_empty());
        finished.into_iter().for_each(|finished| {
            self.schedule(done, index, WorldEvent::Event(Event::Executed(finished.into())))
        });
        if more {
            self.schedule(done, index, WorldEvent::ExecutorDone);
        }
    }

    pub(super) fn start_worker(&mut self, index: usize, attempt: EffectAttempt) {
        let EffectAttempt { request_id, worker, effect, attempt, .. } = attempt;
        let future = Box::pin(async move { worker.perform(effect.arguments, attempt).await });
        self.machines[index].process.as_mut().unwrap().attempts.push((request_id, future));
    }

    /// Workers get no runtime here, only a poll at every tick.
    pub(super) fn poll_workers(&mut self, index: usize) {
        let mut finished = Vec::new();
        self.machines[index].process.as_mut().unwrap().attempts.retain_mut(|(request_id, attempt)| {
            let poll = AssertUnwindSafe(|| {
                attempt.as_mut().poll(&mut task::Context::from_waker(task::Waker::noop()))
            });
            match panic::catch_unwind(poll)
                .unwrap_or(Poll::Ready(Err(EffectError::retry("the worker panicked"))))
            {
                Poll::Ready(result) => finished.push(Event::Performed { request_id: *request_id, result }),
                Poll::Pending => return true,
            }
            false
        });
        finished.into_iter().for_each(|event| self.enqueue(index, event));
    }
}
