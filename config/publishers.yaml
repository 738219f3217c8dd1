# Several publishers share one cache. Space goes where it does the most good, within their limits.

cache: {capacity: 4GiB}

classes:
  gold: {weight: 4}               # a hit here is worth four in the class `default`

publishers:
  news:
    hosts: [news.example, www.news.example]
    origins: ["http://127.0.0.1:9000", "http://127.0.0.1:9001"]
    class: gold
    min_share: 40%                # lent to the others while news cannot use it

  video:
    hosts: [news.example]
    paths: [/video]               # the longest prefix wins, so news does not get these
    origins: ["http://127.0.0.1:9002"]
    max_share: 30%

  blogs:
    hosts: ["*.blog.example"]     # the quotes are needed
    origins: ["http://127.0.0.1:9003"]
