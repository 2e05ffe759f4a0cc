image_width: 640
image_height: 480
camera_name: star_tracker
camera_matrix:
  rows: 3
  cols: 3
  data: [2000.0, 0.0, 320.5, 0.0, 2001.0, 241.5, 0.0, 0.0, 1.0]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [-0.1, 0.0, 0.0, 0.0, 0.0]
rectification_matrix:
  rows: 3
  cols: 3
  data: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
projection_matrix:
  rows: 3
  cols: 4
  data: [2000.0, 0.0, 320.5, 0.0, 0.0, 2001.0, 241.5, 0.0, 0.0, 0.0, 1.0, 0.0]
star_tracker:
  format_version: 2
  size_px: [640, 480]
  lens:
    terms_px: [0.0712849208989287, -0.06850510087800217, -0.11403285811663616, -0.08414800308767023,
      0.049195740791866005, 0.0386645665165301, 0.030959391284760114, -0.04535367107292573,
      -0.0902162768692738, 0.09184895570800916, -0.1434164495905404, -0.020012586156057752,
      -0.13128064191664443, -0.03929530698865709, -0.013902996020212595, 0.12421635526705244,
      -0.28529172257040925, 0.1382152568938307, -0.08681005642437856, 0.03127902818627088,
      0.08243922356725435, -0.07449975207345899, -0.006737960415239179]
    covariance_px2:
      shape: [23, 23]
      data: ["eJxFl/k/FWgbxpkipWYUsmQpS4Q51spynPscxxJO5MiWKKLVkFeNZcjaRCstZKnGpCamlbQ5PLSj",
        "pKQyk1QUpd4ZS6NjZN755fL+B/dzf677e32f9PpIyxOlkdTed2LSjs8mtLQ08tZliR3lLuYWvO3y",
        "Zfem3U8TpXmRQuoFDr/ahH3K2PugWs+Kyb9z0M+NtiDbqRpFfmfd6e5/PrUXSj3YXK8Wn2MyAtam",
        "0z/qx59PFbURmRerXNg3OntKj8ap081B1cSTy6xZg5LUVzvMhT3XSx4fv2DH7Gfc6Zzebkq7Lm9c",
        "8TbVgeVJ98Qp9xrRPzVRARWOLuyj4LHSkftWrL7344ucauHEvJ2p9SqTfwqjKv76zMw+PhPrN38V",
        "W21ANa0VUS/0btZJQw2VXzz0oBZJ492OMC5t+Gpna+RDfRaS47XFT+JNz/vT5pc3c5l91Kk1GZOM",
        "mN260oEUiTldU9LvS9HyYn6XDaN/XWBBJbI98+QTxMxLb9myHl0+CynjvFRp4BMptIzk/ehNTaXH",
        "83/Pt6C04/pptWNG1Np6ueOwuiFV6QuGJbJc5hOYfVNcLJjYL+attY9ims1BVCpntviJGYf6DOsF",
        "9TvlqMNpuMN/Pp8ilByjut8tYqfmxR5cUGZBlB73l/t2JTZwmFsYOWbEglySYjqOubD4rreTM7UW",
        "scQ3W5bG53nT0fCI4+7PHNgs2eGcfVnfUubees8hY1uS6McamTcsYf5/87Uex7ixnGD1Ua1GPtVt",
        "Ppk7s8WSBsWvfwoUTKG2Z4ZRikW6bM3BjvIVXHWGPGC/mDddUqhxXvU7mn/gxL03fR4sM1tRO+CF",
        "AysLv9onE+BCi26l/j4g0KPlKeG75iiJiRNimqK5Xkgq/trtt9ONWavV3jXB76zoup1NanyoE7lK",
        "7WtnWjqxpvG7yac/GrBA27Q0USURp1C87kpAIMm5DI816DtTls2B5pNjzjRyKjPA/5E+PWiJ+PHw",
        "Xl+q5KzaYfGCR3zl8Ni4IM+J/CIP2C/mPaweFWxrICa9EkeDOTxdyuxLLo5XNmRtV0W3heUC5vz9",
        "pEXbZ3GIp5CSdLJOlb3I8kza/OoLzy5uWUy0lg1F31UKGjEer0td7fzHDScDitZPX3NmhR1zrZ/X",
        "XFtmz17+YGG/o3Y563Uf3CJ5qk6J/KTXHtMcmGtTqd3UGYZM2W5Kz5FqPhPsDx1q1+GzKIXQ4pAi",
        "3sS9Ib/IA/aLedW2tX+YcnUT8UxCjq5y0mfiMblg/So95ics2P1ZQZklDbAtK+c7U4thThn33/eW",
        "t15ryuYL6YtX7nrnJjENftu6+el0c6alM/RYVtaDeZ3RuDYm0aBs1aeJEhsO7VbY4ZTb4MpWcJW8",
        "X210I/kDbvr3jYlpSXOCM0KFJArUnn2ym88Opa/1bPblEfiAe0N+kQfsF/MmJWQcGm5bRrNuqAd5",
        "BdnSiUAOJUpsqcRj6JZyxFT2YeXCpBFLRTLfm3X4ZbkKm1vcZHpxoyVbcT78fOJ0R/boeLjl6UYb",
        "5vUp+eapkrnMdZJs0aorFpSeuNo4f6MzbckpllkbJU80qh0rG85lqZ1DSxsOuFFLfuumwwNyLL73",
        "55GMz04EnoEPuDfkF3nAfjEvqZs/HsiOJFFoQUL2JmPaxJOVVLgvotkL468dfOlIwsDrf0m2LmDP",
        "+82+enjOliWoVWk7WgvYgypxysbG+WRV+mw46xiXePu2yseEjtZtndq2fbKeI9XNW1moK9Gi4fV2",
        "35he4jOThosKsvZiEoS3T7sa6046Wf1OlS72E/wFz8AH3Bvyizxgv5g3Uyo31NO4gYZufarvfufM",
        "Li5fdynlowd7YefPUU13JUFD5dk5QW7MU+NDREadD5PP1vZcqSpkJ8uXlNzo8mE/tL1ttfjNhjKL",
        "ZDtb1omoqMkvXvejGW3LygzQ/s6VzdQ9HX1Cw5CJdHeVWEq5rJuNns/7XXeiL8Bf8Ax8wL0hv8gD",
        "9ot512Z2Hwz4O4wcy6ql/QOetOmPYzNljTzo0awvFcU+6rST1/BEKmNO36RnlBrIabJnT6Zo9z4W",
        "Er9rlXG5joASm+9IWoLaeaaWuoM5vQ5MYW2Dj1DNkq1Kb8ow/s2dOmritimGWlF919iGuoWmhH5D",
        "X4C/4Bn4gHtDfpEH7BfznjzRr1a2dTVVRlvNyKgcqQsOPnKVJ7ZmK5terxfOWUyXUwce+rkaknn3",
        "G9kLndakve+/jz+I5jOjsD3b2+qI1nHlVXY2L2bnz3U2vNrgzN4/2PjgyC0OTU9a2a9RY0nLo/Z/",
        "bSuaTOhj9Bv6AvwFz8AH3Bvyizxgv5i3bZ/X/jLTMDIZbMsrfezE5vlyRKdPLKFQoXud9dHZLGar",
        "8tl9o//u//jC5KpVLvQ5PqL3jL0bHXXbpfZrvC31bdLc2XPcnOXKiyLHRuaSgYEa4/1mTV3x+fle",
        "fv/3B/Qx+g19Af6CZ+AD7g35RR6wX8xbI6enYqqynt6JLfbfjnVj7kMFV4U2KlQurn70/Z3FRLt6",
        "5Z69tGYGh+9Vb4vyYWMJFj4iKY+G9nX/WvCGyyyk1rEDQwIavHJF5pyrHqsx7Q3p0aUJ34E/oI/R",
        "b+gL8Bc8Ax9wb8gv8oD9Yt68O1SSxwmjbfc0l99vn0nyLRuSQ40tSNNth/j0Ky6Nny4ffVJvR43L",
        "lh+bfVFaV2Zmeu1rH0/6rj1Aa4aFCh09OyXiByVzWvDoblDcU2sGP4PvwB/Qx+g39AX4C56BD7g3",
        "5Bd5wH4xb8IZ/iXvXf4U/NPqNUPBVvRqYcle4eV51NR4XGe4y5HFnMpdyvXm0/sAh51NYk029azZ",
        "nktSGfYqS0H3+Rcb8u80myzjLJjwSfgZfAf+gD5Gv6EvwF/wDHzAvSG/yAP2i3mVt2rMMBgPowPH",
        "hNNrHzmQeHw3J2fQgyWY/nzB/Hs9SktMujFrtRO1NSpe+/LvXQ7L/e3d0+ROKaV9RdEXaMJ/4ZPw",
        "M/gO/AF9jH5DX4C/4Bn4gHtDfpEH7BfzFv7Rk3n9/WYylH/uqVllT07c4VLNUgEFFs+U/NljRAUe",
        "7kpWk31JLTiv7y8NT9pQcUkgWuc94evwX/gk/Ay+A39AH6Pf0BfgL3gGPuDekF/kAfvFvEfepxWE",
        "cyPopU+NX3zBZNr8xeQXVcWZ9Pp1Y+HqzgW0u9LZg19qRDEiHW2/aLuJ/wV8Hf4Ln4SfwXfgD+hj",
        "9Bv6AvwFz8AH3Bvyizxgv5iXqVR8erkkgmaP7J7l36VFXd0dAdPneJLPpwtJcTs0yO/mt0XGfLeJ",
        "/xD+F/B1+C98En4G34E/oI/Rb+gL8Bc8Ax9wb8gv8oD9Yl4b1XPBgYrhdLvySe6hW85s+6HAP33n",
        "KdP1/Bu7x88Rw/8N/yH8L+Dr8F/4JPwMvgN/QB+j39AX4C94Bj7g3pBf5AH7xbx3P8q4POVEkuv4",
        "lmmjOfZUefCCnPf1Nzz8N/F/w38I/wv4OvwXPgk/g+/AH9DH6Df0BfgLnoEPuDfkF3nAfjFvylaT",
        "wco2X9p5Iz/5l+0OE/9j/Dfxf8N/CP8L+Dr8Fz4JP4PvwB/Qx+g39AX4C56BD7g35Bd5wH4x7xbz",
        "i1eOJoXQ/wAfe6eX"]
  spot:
    step_px: 0.4
    width_px: 1.1
    radius_px: 4.0
    star_count: 70
    phase_px: [0.01, 0.0, 0.0, 0.01]
    offsets_px: [0.02751570734512046, 0.05537098306657517, -0.07519630852989136, -0.16557376696974835,
      -0.04256852758447524, -0.13509543906164365]
    tables:
      shape: [3, 9, 9]
      data: ["eJwlk0tI1GEUxQ8U2MPIyKCF0JD0ohZWQpP/79JAWENY2QuMDIYKMguaRCpoquk9vTXKTKymsrIy",
        "tTISQphIewcuJNz5X7iYosUgRRIt+lmLYb7vfveec+6596+mm6b2AafAfKfQdFN/h8n/aMp0OPXz",
        "Fp/rlHvKFFrulHrilJ3kvMgpvs40JtuU/mBqaqQm7RR8byo8aiqNO9V8dcq5ZyrpBmO3p7JK4rfB",
        "rDFpcLHar5oC5cTITxRzPmPqfmhKDXmKjoef3JRnqt9nCs40DcOruiLpBDojTpFcp1Letp0DfzI/",
        "cH3+90fBOOZJE8jv8hRrMH1Hf1mbKZveEhHyKp0KfoEPdyP1wRFNM8AscSq/bIpkOaVLTRUL0XGf",
        "fie5f3pzxsJ31hRFQ+9B9F4zdZ4H+zr6D8CLJyWnORc7NSfgqXJSCO1mSjqnDP6tB3+EN2cZ72A1",
        "T+O8lPd5pj60hr54asQ3nS3S8GhTwVs0dIJHb5kE9S3EarkHqBvpsRU/tlLPu58CD8/8S8QLPTU9",
        "gqsKvT+dZm8hdqNIfswpXAvPEtOnF/jGOUxdrJV3dIcf0/8FU00dM96BJ7+d6u8ya3TGNzOvldQe",
        "4b4A7AFPKeZbUfl/xn7SaRCsMmLJNfDmEsfDEL61l+DVIe7bnZJv+G/DG3yNHqYftJc3/OcsQGdk",
        "o1OMXcjpYd96qH3pVLEH3Pn4zz0whRr6iqPfz3favwq+Z+j3wd7klKhmDx+Qw3spvPFmuFqLFMwn",
        "h56Ce9nZi/jJ7JLMJI99P3eLPTlBDO8HX5OHpvQdNME5dY6pmpwAe51Ya9pFTvVJPJhlyruNhs/w",
        "biRvw8hMmfNN5vQUDPapnW+ifiK635l6r+DVavbhOT2uYP92gllv+sNuZUaR/81TP/2lu0yzs0w/",
        "mEX0OHs+5NTCd5YM4wM7H2bv+prZ51fMYBye16HpjP0FM+oijw=="]
  defects:
    steps:
      shape: [3]
      data: [eJxjZWBgqBUE4nksDAAIfQGz]
    votes:
      shape: [3]
      data: ["eJxjY2QGAAAaAAs="]
    starlike:
      shape: [3]
      data: ["eJxjYGQAAAAFAAI="]
