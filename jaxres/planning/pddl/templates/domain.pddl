{% macro stepping(action, type, up) %}
  (:action {{ action }}
    :parameters (?c - {{ type }})
    :precondition (and (in_progress) (adjustable ?c)
      {{ "(<= (+ (setting ?c) (interval ?c)) (highest ?c))" if up else "(>= (- (setting ?c) (interval ?c)) (lowest ?c))" }})
    :effect (and ({{ "increase" if up else "decrease" }} (setting ?c) (interval ?c)) (increase (switches) 1)))
{% endmacro %}
; The reconfiguration of a fluid network. Solve it with
;     jaxres pddl solve domain.pddl problem.pddl -o plan.txt
; The next line attaches the model. As time passes, the model turns each (setting CONTROL) and
; (magnitude FAULT) into each (reading SENSOR).
{{ header }}

(define (domain reconfiguration)
  (:requirements :typing :fluents :time :negative-preconditions :disjunctive-preconditions)

  (:types valve pump other_control - control
          control level fault phase sensor tank - object)

  (:constants
{% for type, members in controls | groupby("type") %}
    {{ members | map(attribute="name") | join(" ") | wordwrap(90, false, "\n    ", false) }} - {{ type }}
{% endfor %}
{% if faults %}
    {{ faults | join(" ") }} - fault
{% endif %}
    {{ sensors | join(" ") | wordwrap(90, false, "\n    ", false) }} - sensor
    {{ tanks | join(" ") }} - tank)

  (:predicates
    (nominal_status)                      ; no requirement has been broken
    (in_progress)                         ; the mission has not ended
    (adjustable ?c - control)             ; it moves by its interval
    (level_of ?l - level ?c - control)    ; it moves to any of its levels
    (delivery ?s - sensor)                ; it reads a flow that has a demand
    (draws_on ?s - sensor ?t - tank)
    (phase_of ?p - phase ?f - fault)
    (begun ?p - phase))

  (:functions
    (setting ?c - control) (magnitude ?f - fault) (reading ?s - sensor)
    (lowest ?c - control) (highest ?c - control) (interval ?c - control) (level_value ?l - level)
    (demand ?s - sensor) (tolerance) (reserve ?t - tank) (drawn ?t - tank)
    (begins ?p - phase) (ends ?p - phase) (first_magnitude ?p - phase)
    (growth ?p - phase) (compounding ?p - phase)
    (deviation) (lost) (switches) (elapsed) (horizon))

  ; ---- Actions

{% for type, up, down in [("valve", "open_valve", "close_valve"), ("pump", "increase_pump", "decrease_pump"), ("other_control", "increase_control", "decrease_control")] %}
{% if controls | selectattr("interval") | selectattr("type", "eq", type) | list %}
{{ stepping(up, type, true) }}
{{ stepping(down, type, false) }}
{% endif %}
{% endfor %}
{% if controls | selectattr("levels") | list %}
  (:action set_control
    :parameters (?c - control ?l - level)
    :precondition (and (in_progress) (level_of ?l ?c) (not (= (setting ?c) (level_value ?l))))
    :effect (and (assign (setting ?c) (level_value ?l)) (increase (switches) 1)))

{% endif %}
  ; ---- Requirements: an event that ends (nominal_status) rules a plan out

  (:event delivery_out_of_band
    :parameters (?s - sensor)
    :precondition (and (nominal_status) (in_progress) (delivery ?s)
      (or (> (reading ?s) (* (demand ?s) (+ 1 (tolerance))))
          (< (reading ?s) (* (demand ?s) (- 1 (tolerance))))))
    :effect (not (nominal_status)))

  (:event reserve_runs_out
    :parameters (?t - tank)
    :precondition (and (nominal_status) (> (drawn ?t) (reserve ?t)))
    :effect (not (nominal_status)))

  ; Add rules of your own in the same way. This one would keep two controls from both being on:
  ; (:event both_on
  ;   :parameters ()
  ;   :precondition (and (nominal_status) (> (setting FIRST) 0) (> (setting SECOND) 0))
  ;   :effect (not (nominal_status)))

  ; ---- Time

  (:process time_passes
    :parameters ()
    :precondition (in_progress)
    :effect (increase (elapsed) (* #t 1)))

  (:event mission_ends
    :parameters ()
    :precondition (and (in_progress) (>= (elapsed) (horizon)))
    :effect (not (in_progress)))

  ; ---- The fault forecast, phase by phase

  (:event phase_begins
    :parameters (?p - phase ?f - fault)
    :precondition (and (phase_of ?p ?f) (not (begun ?p)) (>= (elapsed) (begins ?p)))
    :effect (and (begun ?p) (assign (magnitude ?f) (first_magnitude ?p))))

  (:process fault_degrades
    :parameters (?p - phase ?f - fault)
    :precondition (and (phase_of ?p ?f) (begun ?p) (< (elapsed) (ends ?p)))
    :effect (increase (magnitude ?f) (* #t (+ (growth ?p) (* (compounding ?p) (magnitude ?f))))))

  ; ---- Accounts

  (:process tank_empties
    :parameters (?t - tank ?s - sensor)
    :precondition (and (in_progress) (draws_on ?s ?t))
    :effect (increase (drawn ?t) (* #t (reading ?s))))

  (:process over_delivery
    :parameters (?s - sensor)
    :precondition (and (in_progress) (delivery ?s) (> (reading ?s) (demand ?s)))
    :effect (increase (deviation) (* #t (- (reading ?s) (demand ?s)))))

  (:process under_delivery
    :parameters (?s - sensor)
    :precondition (and (in_progress) (delivery ?s) (< (reading ?s) (demand ?s)))
    :effect (increase (deviation) (* #t (- (demand ?s) (reading ?s)))))
{% for supplied, delivered in balances %}
{% for name, more, less in [("loss", supplied, delivered), ("gain", delivered, supplied)] %}

  (:process {{ name }}_{{ balances.index((supplied, delivered)) + 1 }}
    :parameters ()
    :precondition (and (in_progress)
      (> {{ more }} {{ less }}))
    :effect (increase (lost)
      (* #t (- {{ more }} {{ less }}))))
{% endfor %}
{% endfor %}
)
