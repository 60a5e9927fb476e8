(define (problem twice) (:domain ball)
  (:init (held) (= (height) 10) (= (speed) 0) (= (bounces) 0))
  (:goal (caught))
  (:metric minimize (total-time)))
