; Events that fall in the middle of steps.
(define (domain ball)
  (:requirements :fluents :time :negative-preconditions)
  (:predicates (held) (caught))
  (:functions (height) (speed) (bounces))
  (:action drop :parameters () :precondition (and (held) (not (caught))) :effect (not (held)))
  (:action catch
    :parameters ()
    :precondition (and (not (held)) (>= (bounces) 2) (>= (height) 3))
    :effect (and (held) (caught)))
  (:process fall
    :parameters ()
    :precondition (not (held))
    :effect (and (increase (height) (* #t (speed))) (decrease (speed) (* #t 9.8))))
  (:event bounce
    :parameters ()
    :precondition (and (<= (height) 0) (< (speed) 0))
    :effect (and (scale-up (speed) -0.8) (increase (bounces) 1))))
