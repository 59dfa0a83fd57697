rule_files: [../../../deploy/prometheus/rules.yml]
tests:
  - name: a sound node with no cluster sets nothing off
    interval: 1m
    input_series:
      - { series: 'up{job="capcast",instance="a"}', values: 1x20 }
      - { series: 'capcast_ready{job="capcast",instance="a"}', values: 1x20 }
      - { series: 'capcast_cluster_connected{job="capcast",instance="a"}', values: 0x20 }
      - { series: 'capcast_notifies_total{outcome="sent"}', values: 0x17 1000x2 }
      - { series: 'capcast_notifies_total{outcome="failed"}', values: 0x17 10x2 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 20m, exp_samples: [] }

  - name: troubles set their rules off
    interval: 1m
    input_series:
      - { series: 'capcast_cluster_connected{job="capcast",instance="a"}', values: 0x20 }
      - { series: 'capcast_cluster_nodes{job="capcast",instance="a",state="gone"}', values: 0x20 }
      - { series: 'capcast_notifies_total{outcome="sent"}', values: 0x17 1000x2 }
      - { series: 'capcast_notifies_total{outcome="failed"}', values: 0x17 100x2 }
      - { series: 'capcast_decisions_total{event="refused"}', values: 0x17 1x2 }
      - { series: capcast_subscriptions, values: 1000x15 700x4 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="CapcastDown"}', value: 1 }
          - { labels: '{alertname="CapcastCutOff"}', value: 1 }
          - { labels: '{alertname="CapcastDeliveriesFail"}', value: 1 }
          - { labels: '{alertname="CapcastAlertRefused"}', value: 1 }
          - { labels: '{alertname="CapcastSubscribersLost"}', value: 1 }

  - name: things that hang set their rules off
    interval: 1m
    input_series:
      - { series: 'capcast_log_unwritten_bytes', values: 0x17 100x2 }
      - { series: 'capcast_audit_entries_dropped_total', values: 0x17 5x2 }
      - { series: 'capcast_store_slow{instance="a"}', values: 0x17 1x2 }
      - { series: 'capcast_store_slow{instance="b"}', values: 0x17 1x2 }
      - { series: 'capcast_store_failing{instance="b"}', values: 0x17 1x2 }
      - { series: 'capcast_reload_stalled', values: 0x17 1x2 }
      - { series: 'capcast_calls_failed_total', values: 0x17 1x2 }
      - { series: 'capcast_servers_failing{role="answering_point"}', values: 0x17 1x2 }
      - { series: 'capcast_reports_overdue{to="webhook"}', values: 0x17 1x2 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing", alertname!="CapcastDown"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="CapcastLogUnread"}', value: 1 }
          - { labels: '{alertname="CapcastAuditIncomplete"}', value: 1 }
          - { labels: '{alertname="CapcastDiskSlow"}', value: 1 }
          - { labels: '{alertname="CapcastDiskFailing"}', value: 1 }
          - { labels: '{alertname="CapcastReloadStalled"}', value: 1 }
          - { labels: '{alertname="CapcastCallFailed"}', value: 1 }
          - { labels: '{alertname="CapcastServerFailing"}', value: 1 }
          - { labels: '{alertname="CapcastReportsOwed"}', value: 1 }

  - name: subscribers who are not reached set their rules off
    interval: 1m
    input_series:
      - { series: 'up{job="capcast",instance="a"}', values: 1x20 }
      - { series: 'capcast_notifies_total{outcome="matched"}', values: 0x16 1000x3 }
      - { series: 'capcast_notifies_total{outcome="shortened"}', values: 0x17 5x2 }
      - { series: 'capcast_decisions_total{event="missed"}', values: 0x17 1x2 }
      - { series: 'capcast_alerts_overdue{next_hop="p",reason="refused"}', values: 0x16 100x3 }
      - { series: 'capcast_proxy_cut_off_subscriptions{proxy="p"}', values: 0x16 9x3 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="CapcastAlertsOverdue"}', value: 1 }
          - { labels: '{alertname="CapcastManyOverdue"}', value: 1 }
          - { labels: '{alertname="CapcastAlertMissed"}', value: 1 }
          - { labels: '{alertname="CapcastProxyDown"}', value: 1 }
          - { labels: '{alertname="CapcastAlertsShortened"}', value: 1 }

  - name: certificates and UDP sockets set their rules off
    interval: 1m
    input_series:
      - { series: 'capcast_certificate_expiry_timestamp_seconds{file="past"}', values: 60x20 }
      - { series: 'capcast_certificate_expiry_timestamp_seconds{file="soon"}', values: 2500000x20 }
      - { series: 'capcast_certificate_expiry_timestamp_seconds{file="later"}', values: 2700000x20 }
      - { series: 'capcast_udp_send_failures_total', values: 0x17 1x2 }
      - { series: 'capcast_udp_answer_window{instance="small"}', values: 208x20 }
      - { series: 'capcast_udp_answer_window{instance="large"}', values: 4096x20 }
      - { series: 'capcast_udp_answer_window{instance="no UDP"}', values: 0x20 }
    promql_expr_test:
      - expr: count by (alertname, file) (ALERTS{alertstate="firing",alertname!="CapcastDown"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="CapcastCertificateExpired",file="past"}', value: 1 }
          - { labels: '{alertname="CapcastCertificateExpiring",file="soon"}', value: 1 }
          - { labels: '{alertname="CapcastUdpSendsFail"}', value: 1 }
          - { labels: '{alertname="CapcastUdpBufferSmall"}', value: 1 }
