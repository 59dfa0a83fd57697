# Alerting rules for a scrape job named "capcast". docs/operations.md says what to do about each.
groups:
  - name: capcast
    rules:
      - alert: CapcastDown
        expr: up{job="capcast"} == 0 or absent(up{job="capcast"})
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: capcast does not answer Prometheus.

      - alert: CapcastNotReady
        expr: capcast_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The node runs, but is not ready.

      - alert: CapcastDeliveriesFail
        expr: |
          sum(increase(capcast_notifies_total{outcome="failed"}[5m]))
            > 0.05 * sum(increase(capcast_notifies_total{outcome="sent"}[5m]))
        labels: { severity: critical }
        annotations:
          summary: More than one NOTIFY in twenty failed.

      - alert: CapcastDeliveriesSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(capcast_delivery_seconds_bucket[5m]))) > 10
        labels: { severity: warning }
        annotations:
          summary: One subscriber in a hundred waited more than ten seconds for an alert.

      - alert: CapcastAlertsOverdue
        expr: sum by (next_hop, reason) (capcast_alerts_overdue) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: An alert in force has yet to reach subscribers by way of {{ $labels.next_hop }} ({{ $labels.reason }}).

      - alert: CapcastManyOverdue
        expr: |
          sum(capcast_alerts_overdue) > 0.05 * sum(increase(capcast_notifies_total{outcome="matched"}[1h]))
            and sum(increase(capcast_notifies_total{outcome="matched"}[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: More than one in twenty of those who were to be warned in the last hour are overdue.

      - alert: CapcastAlertMissed
        expr: increase(capcast_decisions_total{event="missed"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: An alert or a subscription ended before the one had reached the other. The audit record says how many.

      - alert: CapcastProxyDown
        expr: capcast_proxy_cut_off_subscriptions > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The proxy {{ $labels.proxy }} is out of reach, and its subscribers cannot be warned.

      - alert: CapcastAlertsShortened
        expr: increase(capcast_notifies_total{outcome="shortened"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Subscribers got a shorter copy of an alert that was too large for their path.

      - alert: CapcastAlertHeld
        expr: max(capcast_alerts{state="held"}) > 0
        labels: { severity: critical }
        annotations:
          summary: An alert waits for an approver.

      - alert: CapcastAlertRefused
        expr: increase(capcast_decisions_total{event=~"refused|lapsed"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: A publisher's alert was refused, or lapsed while it was held. The audit record has the cause.

      - alert: CapcastSubscribersLost
        expr: sum(capcast_subscriptions) < 0.8 * sum(capcast_subscriptions offset 15m)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A fifth of the subscriptions went within a quarter of an hour.

      - alert: CapcastNearlyFull
        expr: capcast_subscriptions > 0.9 * capcast_subscriptions_limit
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The node has nine tenths of max_subscriptions.

      - alert: CapcastDiskFailing
        expr: capcast_store_failing > 0 or capcast_audit_unwritten_bytes > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The disk is full, failing or hung. Alerts go out, but new subscriptions are refused.

      - alert: CapcastDiskSlow
        expr: capcast_store_slow > 0 unless capcast_store_failing > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The disk takes a second or more for each commit.

      - alert: CapcastAuditIncomplete
        expr: increase(capcast_audit_entries_dropped_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Entries were left out of the audit record. Only the log has them.

      - alert: CapcastLogUnread
        expr: capcast_log_unwritten_bytes > 0 or increase(capcast_log_lines_dropped_total[5m]) > 0
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: The log is not being read from standard error, or lines of it were lost.

      - alert: CapcastQueueStuck
        expr: min_over_time(capcast_queue_length[2m]) > 10
        labels: { severity: warning }
        annotations:
          summary: The queue {{ $labels.queue }} has not been short for two minutes.

      - alert: CapcastCertificateExpiring
        expr: capcast_certificate_expiry_timestamp_seconds - time() < 30 * 86400 >= 3 * 86400
        labels: { severity: warning }
        annotations:
          summary: A certificate in {{ $labels.file }} expires within 30 days.

      - alert: CapcastCertificateExpired
        expr: capcast_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: { severity: critical }
        annotations:
          summary: A certificate in {{ $labels.file }} has expired, or will within three days.

      - alert: CapcastUdpSendsFail
        expr: increase(capcast_udp_send_failures_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The kernel would not send some datagrams. The log has the cause.

      - alert: CapcastUdpBufferSmall
        expr: 0 < capcast_udp_answer_window < 1024
        labels: { severity: warning }
        annotations:
          summary: net.core.rmem_max is so low that it slows alerts over UDP.

      - alert: CapcastXdpNotInUse
        expr: capcast_xdp_shards_without > 0
        labels: { severity: warning }
        annotations:
          summary: AF_XDP could not be started for every shard, so alerts over UDP are slower.

      - alert: CapcastReloadRefused
        expr: capcast_reload_failed > 0
        labels: { severity: warning }
        annotations:
          summary: The configuration file is wrong, and the next start will fail.

      - alert: CapcastReloadStalled
        expr: capcast_reload_stalled > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: A reload cannot finish reading its files, so the old settings are in force.

      - alert: CapcastCutOff
        expr: capcast_cluster_connected == 0 and on (job, instance) capcast_cluster_nodes
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The node cannot reach NATS, so alerts do not pass between it and the others.

      - alert: CapcastNodeGone
        expr: max(capcast_cluster_nodes{state=~"gone|being_replaced"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A node of the cluster is down.

      - alert: CapcastRelayStalled
        expr: capcast_relay_stalled > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No alerts are coming from the relay {{ $labels.relay }}.

      - alert: CapcastRelayInDoubt
        expr: capcast_relay_alerts_in_doubt > 0
        labels: { severity: critical }
        annotations:
          summary: The relay {{ $labels.relay }} may have missed the end of an alert that is in force here.

      - alert: CapcastXmppStalled
        expr: capcast_xmpp_stalled > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Alerts are not reaching the XMPP server.

      - alert: CapcastReportsOwed
        expr: capcast_reports_overdue > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Sensors' reports are not being taken by the webhook or the answering point.

      - alert: CapcastCallFailed
        expr: increase(capcast_calls_failed_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: No answering point took an emergency call or an escalated report. The audit record has the cause.

      - alert: CapcastServerFailing
        expr: capcast_servers_failing > 0
        labels: { severity: warning }
        annotations:
          summary: A server in the role {{ $labels.role }} fails or is slow. capcast status names it.
