//! A run's phases: subscribe, publish each alert, linger, and leave.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use capcast_client::Publication;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use crate::crowd::{Crowd, Stage};
use crate::messages::Phrasebook;
use crate::people::{Person, populate};
use crate::report::{AlertReport, ServerReport};
use crate::wire::{self, Wire};
use crate::{Access, Plan, Report, process, scenario};

/// Requests that may be unanswered at once: few on UDP, where they must fit the server's buffer.
const STREAM_WINDOW: u64 = 4096;
const DATAGRAM_WINDOW: u64 = 128;
const RESEND_AFTER: Duration = Duration::from_millis(500);
const TURN: Duration = Duration::from_millis(10);
/// For the answers to the last NOTIFYs to be taken in.
const SETTLE: Duration = Duration::from_millis(200);
/// The server paces each subscriber to one alert in five seconds.
const PACING: Duration = Duration::from_millis(5100);

pub fn run(plan: &Plan) -> Result<Report> {
    ensure!((1..=u32::BITS).contains(&plan.alerts), "a run has 1 to {} alerts", u32::BITS);
    // A wrong password or sender should show now, and not after a million have subscribed.
    let rehearsal = Publication {
        document: &scenario::document(&plan.alert, 0),
        dry_run: true,
        ..Publication::default()
    };
    plan.publisher.publish(rehearsal).context("cannot publish")?;

    let mut run = Run::new(plan)?;
    let (started, cpu_at_start) = (Instant::now(), run.cpu_time()?);
    run.move_everyone_to(Stage::Subscribed)?;
    let subscribing_seconds = started.elapsed().as_secs_f64();
    run.listen_for(SETTLE)?;

    let (due, cpu_subscribed, mut entity_tags) = (run.crowd.due(), run.cpu_time()?, Vec::new());
    for number in 1..=plan.alerts {
        entity_tags.push(run.publish(due)?);
        run.listen_for(if number < plan.alerts { PACING } else { plan.linger })?;
    }
    let delivered = run.crowd.rounds.iter().map(|round| round.reached + round.borderline).sum();
    let (subscribers, cpu_at_end) = (plan.subscribers.into(), run.cpu_time()?);
    let each = |time: Duration, count: u64| time.as_secs_f64() * 1e6 / count.max(1) as f64;
    let server = plan.server_pid.map(process::peak_resident_bytes).transpose()?.map(|resident| {
        ServerReport {
            cpu_us_per_subscribe: each(cpu_subscribed.saturating_sub(cpu_at_start), subscribers),
            cpu_us_per_notify: each(cpu_at_end.saturating_sub(cpu_subscribed), delivered),
            resident_bytes_per_subscriber: resident as f64 / subscribers as f64,
        }
    });
    let Crowd { retransmissions, foreign, ref rounds, .. } = run.crowd;
    let alerts = rounds.iter().map(|round| AlertReport::of(round, due)).collect();
    if let Err(error) = run.leave(&entity_tags) {
        eprintln!("warning: the crowd could not clean up after itself: {error:#}");
    }
    Ok(Report {
        access: plan.access,
        subscribers,
        subscribing_seconds,
        alerts,
        retransmissions,
        foreign,
        server,
    })
}

struct Run<'p> {
    plan: &'p Plan,
    people: Vec<Person>,
    crowd: Crowd,
    wire: Box<dyn Wire>,
}

impl<'p> Run<'p> {
    fn new(plan: &'p Plan) -> Result<Self> {
        let server = &plan.publisher.server;
        let people = populate(plan.subscribers, plan.spread, plan.other_services, plan.seed);
        let crowd = Crowd::new(
            Phrasebook::new(&plan.publisher.uri, plan.access, plan.access.transport(server)),
            scenario::who_is_due(&plan.alert, &people),
        );
        Ok(Self {
            plan,
            people,
            crowd,
            wire: wire::open(plan.access, server, plan.subscribers, plan.proxy_links)?,
        })
    }

    fn cpu_time(&self) -> Result<Duration> {
        self.plan.server_pid.map_or(Ok(Duration::ZERO), process::cpu_time)
    }

    fn turn(&mut self) -> Result<()> {
        self.wire.exchange(TURN, &mut |message, response| self.crowd.receive(message, response))
    }

    fn listen_for(&mut self, time: Duration) -> Result<()> {
        let started = Instant::now();
        while started.elapsed() < time {
            self.turn()?;
        }
        Ok(())
    }

    /// Subscribes or unsubscribes everyone. A request counts as done when its NOTIFY has come.
    fn move_everyone_to(&mut self, goal: Stage) -> Result<()> {
        let (total, is_udp) = (self.plan.subscribers, self.plan.access == Access::Udp);
        let mut progress = Progress::new(
            if goal == Stage::Gone { "leaving" } else { "subscribing" },
            total.into(),
        );
        let (mut next, mut unanswered, mut request) = (0, VecDeque::new(), Vec::new());
        loop {
            let (now, done) = (Instant::now(), self.crowd.at_stage[goal as usize]);
            if let Some(refusal) = &self.crowd.refusal {
                let is_limited = self.plan.access == Access::Proxy && refusal.starts_with("503");
                let hint = if is_limited {
                    ". Is this machine's address in the server's trusted_proxies?"
                } else {
                    ""
                };
                bail!("a SUBSCRIBE was refused with {refusal}{hint}");
            }
            if done == u64::from(total) {
                return Ok(());
            }
            ensure!(
                progress.note(done) < self.plan.patience,
                "the server stopped answering after {} people",
                HumanCount(done)
            );
            let last = (done + if is_udp { DATAGRAM_WINDOW } else { STREAM_WINDOW })
                .clamp(next.into(), total.into()) as u32;
            let overdue = std::iter::from_fn(|| unanswered.pop_front_if(|(_, due)| *due <= now))
                .map(|(number, _)| number);
            let overdue: Vec<u32> = overdue
                .filter(|&number: &u32| self.crowd.members[number as usize].stage < goal)
                .collect();
            for number in overdue.into_iter().chain(next..last) {
                self.request(number, goal, &mut request)?;
                unanswered.extend(is_udp.then_some((number, now + RESEND_AFTER)));
            }
            next = last;
            self.turn()?;
        }
    }

    fn request(&mut self, number: u32, goal: Stage, out: &mut Vec<u8>) -> Result<()> {
        let (phrasebook, source) = (&self.crowd.phrasebook, self.wire.source(number));
        out.clear();
        match goal {
            Stage::Gone => phrasebook.unsubscribe(
                out,
                number,
                source,
                &self.crowd.members[number as usize].remote_tag,
            ),
            _ => phrasebook.subscribe(out, number, source, &self.people[number as usize]),
        }
        self.wire.send(number, out)
    }

    /// Publishes one alert, and waits until all who are due have it or no more come.
    fn publish(&mut self, due: u64) -> Result<Option<String>> {
        let (plan, mut progress) = (self.plan, Progress::new("warning", due));
        let document = scenario::document(&plan.alert, plan.alert_bytes);
        self.crowd.begin_round(document.clone());
        let publisher = plan.publisher.clone();
        let publishing = std::thread::spawn(move || {
            publisher.publish(Publication { document: &document, ..Publication::default() })
        });
        while !publishing.is_finished() {
            self.turn()?;
        }
        let receipt = publishing
            .join()
            .map_err(|_| anyhow!("the publisher failed"))?
            .context("cannot publish")?;
        loop {
            let reached = self.crowd.rounds.last().map_or(0, |round| round.reached);
            if reached == due || progress.note(reached) >= plan.patience {
                return Ok(receipt.entity_tag);
            }
            self.turn()?;
        }
    }

    /// Leaves the server as it was found, so that a later run is not sent this one's alerts.
    fn leave(&mut self, entity_tags: &[Option<String>]) -> Result<()> {
        for tag in entity_tags.iter().flatten() {
            self.plan.publisher.publish(Publication {
                entity_tag: Some(tag),
                expires: Some(0),
                ..Publication::default()
            })?;
        }
        self.move_everyone_to(Stage::Gone)?;
        self.turn()
    }
}

/// A bar on standard error, if that is a terminal.
struct Progress {
    bar: ProgressBar,
    advanced_at: Instant,
}

impl Progress {
    fn new(phase: &'static str, total: u64) -> Self {
        let style = ProgressStyle::with_template("{msg:>11} {bar:40} {human_pos}/{human_len}")
            .expect("the template is valid");
        let bar = ProgressBar::new(total)
            .with_style(style)
            .with_message(phase)
            .with_finish(ProgressFinish::AndClear);
        Self { bar, advanced_at: Instant::now() }
    }

    /// Returns how long the count has stood still.
    fn note(&mut self, done: u64) -> Duration {
        if done != self.bar.position() {
            self.bar.set_position(done);
            self.advanced_at = Instant::now();
        }
        self.advanced_at.elapsed()
    }
}
