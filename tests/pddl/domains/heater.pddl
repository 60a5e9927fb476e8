; A kettle that cools as it heats, scorches if left on, and is on a cheap tariff only after a time.
(define (domain Heater)
  (:requirements :fluents :time :negative-preconditions :timed-initial-literals)
  (:process cool
    :parameters ()
    :precondition ()
    :effect (decrease (temp) (* (* 0.1 (- (temp) 20)) #t)))
  (:action Switch-On :parameters () :precondition (and (powered) (not (on))) :effect (on))
  (:event scorch
    :parameters ()
    :precondition (and (not (scorched)) (> (temp) 95))
    :effect (scorched))
  (:predicates (on) (powered) (scorched) (poured))
  (:functions (temp) (energy))
  (:action switch-off :parameters () :precondition (on) :effect (not (on)))
  (:process heat
    :parameters ()
    :precondition (on)
    :effect (and (increase (temp) (* #t 15)) (increase (energy) (* #t 2))))
  (:action pour
    :parameters ()
    :precondition (and (not (on)) (not (poured)) (>= (temp) 90) (<= (temp) 90.5))
    :effect (poured)))
