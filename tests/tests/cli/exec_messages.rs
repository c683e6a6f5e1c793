//! What `exec` says when a command waits or cannot start.

use penstock_testkit::eventually;

use crate::{
    harness::{Launch, Site, lock_yaml, tracker_yaml},
    terminal::Terminal,
};

#[test]
fn a_long_wait_without_a_terminal_is_told_in_two_lines_unless_quiet() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 1"));
    site.apply(&tracker_yaml("jobs", "{}"));
    let _holder = site.hold("web-1", "--lock database --drain jobs --note backup");
    let quiet = site.exec("--lock database --quiet", "true").start();
    site.until("database", "waiting", 1);
    let queued = site.exec("--lock database", "true").start();
    let gated = site.exec("--track jobs", "true").start();
    eventually("both tell of their waits", || [&queued, &gated].iter().all(|each| each.stderr().contains("so far")));
    site.go("web-1");
    queued.finish().ok().says(&["waiting for lock database", "held by web-1 (backup)", "starting the command"]);
    gated.finish().ok().says(&["closed gate of tracker jobs", "drained by web-1 (backup)", "starting the command"]);
    assert_eq!(quiet.finish().ok().stderr, "");
}

#[test]
fn a_hold_back_that_begins_during_a_wait_is_told() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "{maxLocks: 1, leaseSeconds: 3600}"));
    let _holder = site.hold("web-1", "--lock database");
    let queued = site.exec("--lock database", "true").start();
    eventually("it tells of its wait", || queued.stderr().contains("held by web-1"));
    site.redis().restart_with_data();
    eventually("it tells of the hold-back", || queued.stderr().contains("held back"));
}

#[test]
fn a_terminal_that_cannot_show_a_spinner_is_told_of_a_long_wait_in_lines() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 1"));
    let _holder = site.hold("web-1", "--lock database");
    for setting in ["TERM=dumb", "-u TERM"] {
        let mut command = site.program("env");
        command.args(setting.split(' ')).args(["penstock", "exec", "--lock", "database", "--", "true"]);
        let mut terminal = Terminal::run(&mut command);
        terminal.expect("so far");
        terminal.expect("held by web-1");
    }
}

#[test]
fn a_script_that_cannot_start_is_told_apart_from_a_missing_one() {
    let site = Site::with_redis();
    for (script, says) in [
        ("#!/bin/sh\r\ntrue\r\n", "CRLF"),
        ("#!/usr/bin/env sh\r\ntrue\r\n", "CRLF"),
        ("#! /no/such/python -u\n", "interpreter /no/such/python was not found"),
    ] {
        site.write_program("job", script);
        for command in ["./job", "job"] {
            let ran = site.penstock("exec --lock a --max-locks 1 --").arg(command).env("PATH", site.path("")).run();
            assert!(!ran.exits(127).says(&[says]).stderr.contains("command not found"));
        }
    }
}
